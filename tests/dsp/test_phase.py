import math

import pytest
import torch

from ddsp_dereverb.dsp.phase import at_neighbours, from_neighbours, phase_steps, synchronise, unit
from ddsp_dereverb.dsp.stft import STFT

RATE, TRANSFORM = 8000, STFT(0.032, 0.016, "sine")


@pytest.mark.parametrize("bins", [20.0, 21.0, 20.25, 32.6])
def test_a_tone_steps_by_its_distance_from_the_middle_of_the_bin(bins):
    tone = torch.cos(2 * math.pi * bins / 256 * torch.arange(RATE, dtype=torch.float64))
    nearest = round(bins)
    step = phase_steps(TRANSFORM(tone, RATE))[1, nearest, 5:-5]
    assert step.angle().tolist() == pytest.approx(
        [-math.pi * (bins - nearest)] * len(step), abs=0.01
    )


def test_passing_to_neighbours_is_the_transpose_of_reading_them():
    values, sent = torch.randn(7, 9), torch.randn(4, 7, 9)
    assert (at_neighbours(values) * sent).sum() == pytest.approx(
        float((values * from_neighbours(sent)).sum()), abs=1e-4
    )


def test_true_steps_undo_a_scrambled_phase():
    torch.manual_seed(0)
    seconds = torch.arange(RATE) / RATE
    voice = sum(torch.sin(2 * math.pi * n * (120 + 30 * seconds) * seconds) for n in range(1, 9))
    dry = TRANSFORM(voice, RATE)
    scrambled = dry * torch.polar(torch.ones(dry.shape), torch.randn(dry.shape))

    def error(spectrum):
        again = TRANSFORM(TRANSFORM.inverse(spectrum, RATE, RATE), RATE)
        return (again.abs() - dry.abs()).norm() / dry.norm()

    restored = dry.abs() * synchronise(scrambled, phase_steps(dry), torch.tensor(0.0), 8)
    assert error(restored) < error(scrambled) / 5


def test_steps_without_confidence_leave_the_phase_alone():
    start = torch.randn(2, 12, 10, dtype=torch.complex64)
    steps = torch.zeros(2, 4, 12, 10, dtype=torch.complex64)
    assert torch.allclose(synchronise(start, steps, torch.tensor(0.1), 4), unit(start), atol=1e-3)
