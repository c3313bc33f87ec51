import pytest
import torch
from support.decays import noise
from torch.nn.functional import conv2d

from ddsp_dereverb.networks import RestorationNetwork, convolution, winograd
from ddsp_dereverb.networks.convolution import Conv3x3


def error_db(found, wanted):
    return 10 * ((found - wanted).square().sum() / wanted.square().sum()).log10()


@pytest.fixture
def calls(monkeypatch):
    """Every `Conv3x3` that may take the short cut does, whatever the processor and its size."""
    made = []
    monkeypatch.setattr(convolution, "WINOGRAD_WIDTH", 1)
    monkeypatch.setattr(convolution, "RUN_ELEMENTS", 1)
    monkeypatch.setattr(convolution, "winograd", lambda *x: made.append(1) or winograd.winograd(*x))
    torch.manual_seed(0)
    return made


@pytest.mark.parametrize("run", [1, 2**17])
@pytest.mark.parametrize("size", [(1, 1), (4, 8), (13, 6), (7, 19)])
def test_it_is_the_convolution(monkeypatch, run, size):
    monkeypatch.setattr(winograd, "RUN_ELEMENTS", run)
    torch.manual_seed(0)
    inputs = [torch.randn(x, dtype=torch.float64) for x in ((2, 3, *size), (5, 3, 3, 3), (5,))]
    wanted = conv2d(*inputs, padding=1)
    torch.testing.assert_close(winograd.winograd(*inputs), wanted, rtol=0, atol=1e-11)


@pytest.mark.parametrize("precision", ["highest", "medium"])
def test_its_rounding_is_far_below_the_image(calls, precision):
    layer, image = Conv3x3(96, 96), torch.randn(1, 96, 28, 50)
    wanted = conv2d(image.double(), layer.weight.double(), layer.bias.double(), padding=1)
    torch.set_float32_matmul_precision(precision)
    try:
        with torch.no_grad():
            found = layer(image)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert calls and error_db(found, wanted) < -105


def test_the_network_gives_what_it_gives_while_it_learns(calls):
    network, audio = RestorationNetwork(16, 2, 8, 12), noise(2, 1, 12_001)
    wanted = network(audio, 8000, lengths=[12_001, 7000])
    assert not calls
    with torch.no_grad():
        found = network(audio, 8000, lengths=[12_001, 7000])
    assert calls and error_db(found, wanted) < -80
