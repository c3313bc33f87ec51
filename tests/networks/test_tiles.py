import pytest
import torch
from support.decays import noise

from ddsp_dereverb.networks import MaskNetwork, RestorationNetwork, tiles, trunk

networks = pytest.mark.parametrize(
    "make", [lambda: RestorationNetwork(16, 2, 8, 12), lambda: MaskNetwork(channels=1, width=16)]
)


@networks
def test_tiles_give_what_one_piece_gives(make, monkeypatch):
    torch.manual_seed(0)
    network, audio, frames = make().double(), noise(2, 1, 30_001).double(), []
    whole = network(audio, 8000)
    monkeypatch.setattr(tiles, "TILE_ELEMENTS", 1)
    monkeypatch.setattr(trunk, "silu", lambda x: frames.append(x.shape[-1]) or x * x.sigmoid())
    with torch.no_grad():
        torch.testing.assert_close(network(audio, 8000), whole, rtol=0, atol=1e-9)
    assert 1 < max(frames) < 80  # of 236


@networks
def test_a_hook_keeps_the_same_whole_output_with_and_without_gradients(make, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ELEMENTS", 1)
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
