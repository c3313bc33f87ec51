import numpy as np
import pytest
import torch
from scipy import signal
from support.decays import noise

from ddsp_dereverb.dsp.bands import band_centres, band_delay, band_edges, band_filter

OCTAVE = 10**0.3
# IEC 61260-1:2014, table 1, class 1: octaves from the centre, least and most attenuation in dB.
CLASS_1 = [
    (0, -0.4, 0.4),
    (1 / 8, -0.4, 0.5),
    (1 / 4, -0.4, 0.7),
    (3 / 8, -0.4, 1.4),
    (1 / 2, 1.2, 5.3),
    (1, 16.6, np.inf),
    (2, 40.5, np.inf),
    (3, 60, np.inf),
    (4, 70, np.inf),
]


def impulse_responses(rate, fraction):
    impulse = torch.zeros(2 * rate, dtype=torch.float64)
    impulse[0] = 1
    return band_filter(impulse, rate, band_centres(rate, fraction), fraction).numpy()


@pytest.mark.parametrize("fraction", [1, 3])
@pytest.mark.parametrize("rate", [8000, 44_100, 48_000])
def test_every_band_meets_class_1(rate, fraction):
    octaves, least, most = np.array(CLASS_1).T
    # The standard's equation 9 carries the octave limits over to narrower bands.
    ratios = 1 + (OCTAVE ** (0.5 / fraction) - 1) / (OCTAVE**0.5 - 1) * (OCTAVE**octaves - 1)
    gains = np.abs(np.fft.rfft(impulse_responses(rate, fraction)))
    hz = np.linspace(0, rate / 2, gains.shape[-1])
    for centre, gain in zip(band_centres(rate, fraction), gains, strict=True):
        exact = np.sqrt(np.prod(band_edges(centre, fraction)))
        for points in (exact * ratios, exact / ratios):
            loss = -20 * np.log10(np.interp(points, hz, gain) + 1e-12)
            assert ((least <= loss) & (loss <= most))[points < rate / 2].all(), centre


def test_bands_past_nyquist_are_left_out():
    assert band_centres(8000, 1) == [63, 125, 250, 500, 1000, 2000]
    assert band_centres(44_100, 3)[-1] == 16_000
    assert band_centres(48_000, 3)[-1] == 20_000
    with pytest.raises(ValueError) as caught:
        band_filter(noise(100), 8000, [4000.0])
    assert caught.value.code == "bad_setting"


@pytest.mark.parametrize("reverse", [False, True])
def test_matches_scipy(reverse):
    audio, order = noise(2, 3, 2000).double(), -1 if reverse else 1
    found = band_filter(audio, 8000, [63.0, 3150.0], 3, reverse)
    for centre, band in zip([63, 3150], found.unbind(-2), strict=True):
        sections = signal.butter(4, band_edges(centre, 3), "bandpass", fs=8000, output="sos")
        expected = signal.sosfilt(sections, audio.numpy()[..., ::order])[..., ::order]
        np.testing.assert_allclose(band, expected, atol=1e-6)


def test_delay_is_the_group_delay():
    response = impulse_responses(8000, 1)[3]
    _, delay = signal.group_delay((response[:2000], 1), [501.2], fs=8000)
    assert delay[0] / 8000 == pytest.approx(band_delay(500, 1), rel=0.03)


def test_gradients():
    audio = noise(40).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: band_filter(x, 8000, [1000.0, 2000.0]), audio)
