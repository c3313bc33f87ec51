import numpy as np
import pytest
import scipy.signal
import torch

from ddsp_dereverb.dsp import Curve, ExponentialSweep, LinearChirp
from ddsp_dereverb.dsp.convolution import convolve


@pytest.mark.parametrize(
    ("module", "kind", "periods"),
    [
        (LinearChirp(1.0, 20, 3000, periods=3), "linear", 3),
        (ExponentialSweep(1.0, 20, 3000), "log", 1),
    ],
)
def test_sweeps_match_scipy(module, kind, periods):
    period = scipy.signal.chirp(np.arange(8000) / 8000, 20, 1, 3000, kind, phi=-90)
    np.testing.assert_allclose(module(8000).detach()[0], np.tile(period, periods), atol=1e-5)


def test_the_inverse_filter_has_unit_gain_in_the_band():
    sweep = ExponentialSweep(3.0, 20, 3900).requires_grad_(False)
    pulse = convolve(sweep(8000), sweep.inverse(8000))[0]
    assert pulse.argmax() == 3 * 8000 - 1
    gain = torch.fft.rfft(pulse, 48_000).abs()[200 * 6 : 3000 * 6]
    assert (20 * gain.log10()).abs().max() < 0.6


def test_band_edges_get_correct_gradients():
    sweep = ExponentialSweep(0.01, 100, 2000).double()
    edges = sweep.edges_hz.detach().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda edges: torch.func.functional_call(sweep, {"edges_hz": edges}, (8000,)), edges
    )


def test_a_curve_is_geometric_between_its_points_and_level_beyond():
    found = Curve([1.0, 4.0], [100, 400])(torch.tensor([0.0, 100, 200, 400, 96_000]))
    torch.testing.assert_close(found, torch.tensor([1.0, 1, 2, 4, 4]))
