import pytest
import torch

from ddsp_dereverb.metrics import colouring
from ddsp_dereverb.metrics.timbre import TimbreLoss

NOISE = torch.randn(1, 1, 64_000, generator=torch.Generator().manual_seed(0))


def raised(audio, rate, low, high, db):
    hz = torch.fft.rfftfreq(audio.shape[-1], 1 / rate)
    gain = torch.where((hz >= low) & (hz < high), 10 ** (db / 20), 1)
    return torch.fft.irfft(torch.fft.rfft(audio) * gain)


@pytest.mark.parametrize("rate", [8000, 16_000, 44_100])
def test_colouring_is_the_height_of_a_hump_at_any_level(rate):
    humped = 0.1 * raised(NOISE, rate, 330, 750, 4)
    assert colouring(NOISE, humped, rate).item() == pytest.approx(4, abs=0.1)
    assert colouring(NOISE, -3 * NOISE, rate).item() < 0.01


def test_an_octave_that_the_reference_lacks_has_no_colour():
    telephone = raised(NOISE, 16_000, 2500, 8001, -200) * torch.hann_window(NOISE.shape[-1])
    assert colouring(telephone, telephone + 1e-3 * NOISE, 16_000).item() < 0.1


def test_the_loss_is_the_mean_bend_of_the_third_octaves():
    # At 8 kHz there are 15 bands, of which the top five are raised.
    bright = raised(NOISE, 8000, 1000 * 2 ** (1 / 6), 4001, 6)
    assert TimbreLoss()(bright, NOISE, 8000).item() == pytest.approx(
        (5 * 4 + 10 * 2) / 15, abs=0.05
    )


def test_silence_has_no_timbre_and_finite_gradients():
    estimate = torch.cat([NOISE, 0 * NOISE]).requires_grad_()
    assert TimbreLoss()(estimate, torch.zeros_like(estimate), 8000) == 0
    TimbreLoss()(estimate, NOISE.expand(2, -1, -1), 8000).backward()
    assert estimate.grad.isfinite().all()
