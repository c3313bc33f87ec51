import pytest
import torch
from support.decays import noise
from torch import nn

from ddsp_dereverb.dsp import devices, prediction
from ddsp_dereverb.networks import MaskNetwork, RestorationNetwork, layers, trunk
from ddsp_dereverb.networks.layers import Dense, FrameConv, FrameUpsampling


@pytest.fixture(autouse=True)
def every_quick_form(monkeypatch):
    """Whichever processor runs the tests."""
    monkeypatch.setattr(devices, "_MOST_OUTPUTS", 1000)


def test_products_of_long_rows_are_torchs_own():
    left, right = torch.view_as_complex(noise(2, 3, 5, 600, 2))
    found = prediction.row_products(left, right)
    torch.testing.assert_close(found, (left @ right.mH).real, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        (FrameConv(3, 5, (4, 3), (2, 1), (1, 0)), nn.Conv2d(3, 5, (4, 3), (2, 1), (1, 0))),
        (FrameUpsampling(3, 5, (2, 1)), nn.ConvTranspose2d(3, 5, (2, 1), (2, 1))),
        (Dense(300, 60), nn.Linear(300, 60)),
    ],
)
def test_the_quick_layers_are_torchs_own(ours, plain):
    plain.load_state_dict(ours.state_dict())
    image = torch.randn(2, 3, 50, 300, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        torch.testing.assert_close(ours(image), plain(image))
    gradients = [torch.autograd.grad(x(image).square().mean(), x.weight) for x in (ours, plain)]
    torch.testing.assert_close(*gradients)


def test_a_bias_learns_beside_frozen_weights():
    layer = Dense(96, 48)
    layer.weight.requires_grad_(False)
    result = layer(torch.ones(1, 96, 32, 96))
    (gradient,) = torch.autograd.grad(result.sum(), layer.bias)
    assert gradient.tolist() == [result.numel() / len(gradient)] * len(gradient)


networks = pytest.mark.parametrize(
    "make", [lambda: RestorationNetwork(16, 2, 8, 12), lambda: MaskNetwork(channels=1, width=16)]
)


@networks
def test_tiles_give_what_one_piece_gives(make, monkeypatch):
    torch.manual_seed(0)
    network, audio, frames = make().double(), noise(2, 1, 30_001).double(), []
    whole = network(audio, 8000)
    monkeypatch.setattr(layers, "TILE_ELEMENTS", 1)
    monkeypatch.setattr(trunk, "silu", lambda x: frames.append(x.shape[-1]) or x * x.sigmoid())
    with torch.no_grad():
        torch.testing.assert_close(network(audio, 8000), whole, rtol=0, atol=1e-9)
    assert 1 < max(frames) < 80  # of 236


@networks
def test_a_hook_keeps_the_same_whole_output_with_and_without_gradients(make, monkeypatch):
    monkeypatch.setattr(layers, "TILE_ELEMENTS", 1)
    network, audio, kept = make().double(), noise(1, 1, 16_000).double(), []
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.ConvTranspose2d | torch.nn.Linear):
            layer.register_forward_hook(lambda _, __, output: kept[-1].append(output))
    for learning in (True, False):
        kept.append([])
        with torch.set_grad_enabled(learning):
            network(audio, 8000)
    assert len(kept[0]) > 20
    torch.testing.assert_close(*kept, rtol=0, atol=1e-9)
