import math

import numpy as np
import pytest
import torch
from support.decays import noise, noise_decay

from ddsp_dereverb import InputError
from ddsp_dereverb.acoustics import analyze_response, speech_transmission_index

RATE = 32_000
OCTAVES = 125.0 * 2 ** torch.arange(7)


def tones(t60):
    time = torch.arange(3 * RATE, dtype=torch.float64) / RATE
    decays = 10 ** (-3 * time / torch.as_tensor(t60).expand(7)[:, None])
    return (torch.sin(2 * math.pi * OCTAVES[:, None] * time) * decays).sum(0).float()


def textbook(t60, snr_db):
    """By Houtgast and Steeneken's formula for an exponential decay."""
    t60, snr_db = (np.broadcast_to(each, 7)[:, None] for each in (t60, snr_db))
    hz = 10 ** (np.arange(-2, 12) / 10)
    m = (1 + (2 * np.pi * hz * t60 / 13.8) ** 2) ** -0.5 / (1 + 10 ** (-snr_db / 10))
    index = ((10 * np.log10(m / (1 - m))).clip(-15, 15) / 30 + 0.5).mean(1)
    alpha = [0.085, 0.127, 0.230, 0.233, 0.309, 0.224, 0.173]
    beta = [0.085, 0.078, 0.065, 0.011, 0.047, 0.095]
    return index @ alpha - np.sqrt(index[1:] * index[:-1]) @ beta


@pytest.mark.parametrize("t60", [0.3, 1.0, 3.0, [2.0, 1.8, 1.5, 1.2, 1.0, 0.8, 0.6]])
@pytest.mark.parametrize("snr_db", [100, 6, [20, 15, 10, 5, 0, -5, -10]])
def test_an_exponential_decay_has_its_textbook_index(t60, snr_db):
    found = speech_transmission_index(tones(t60), RATE, snr_db)
    assert found.item() == pytest.approx(textbook(t60, snr_db), abs=0.005)


def test_the_noise_floor_of_a_measurement_is_no_noise_in_the_room():
    found = analyze_response((tones(0.5) + 0.03 * noise(3 * RATE))[None], RATE)
    assert found.broadband["sti"].item() == pytest.approx(textbook(0.5, 100), abs=0.005)
    drowned = analyze_response(noise_decay(floor_db=-14, rate=RATE), RATE)
    assert drowned.broadband["sti"].isnan()


def test_items_have_their_own_noise_and_finite_gradients():
    responses = torch.stack([torch.eye(1, 4000)[0]] * 2 + [torch.zeros(4000)]).requires_grad_()
    snr_db = torch.tensor([[30.0], [-6.0], [0.0]], requires_grad=True)
    found = speech_transmission_index(responses, 8000, snr_db)
    assert found.tolist() == pytest.approx([1, 0.3, 0], abs=0.005)
    found.sum().backward()
    assert responses.grad.isfinite().all()
    assert snr_db.grad[1].item() == pytest.approx(1 / 30, rel=0.02)


def test_noise_is_one_number_or_seven():
    with pytest.raises(InputError):
        speech_transmission_index(noise(800), 8000, [1, 2, 3])


@pytest.mark.parametrize("measure", [speech_transmission_index, analyze_response])
@pytest.mark.parametrize(
    ("response", "rate", "code"),
    [
        (noise(1, 800).numpy(), 8000, "bad_shape"),
        (torch.zeros(1, 0), 8000, "bad_shape"),
        (noise(1, 800).log(), 8000, "not_finite"),
        (noise(1, 800), 48, "bad_rate"),
    ],
)
def test_what_cannot_be_measured_is_refused(measure, response, rate, code):
    with pytest.raises(InputError) as refused:
        measure(response, rate)
    assert refused.value.code == code
