import math
import random

import pytest
import torch
from support.rooms import RATE, record, voice

from ddsp_dereverb import BlindT60
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.simulation.rooms import SimulatedRoom

ESTIMATOR = BlindT60()
ROOM = SimulatedRoom((0.9,) * 9, drr_db=0, early_db=0)
TAKE = record(voice(12), ROOM.response(RATE, random.Random(0)))


def tune(seconds=8):
    """Plucked chords over a held bass note."""
    rng, time = random.Random(0), torch.arange(RATE // 4) / RATE
    chords = [
        sum(
            torch.sin(2 * math.pi * 220 * 2 ** (note / 12) * partial * time) / partial
            for note in rng.sample([0, 3, 5, 7, 10, 12, 15], 3)
            for partial in range(1, 7)
        )
        * 10 ** (-3 * time / 0.4)
        for _ in range(4 * seconds)
    ]
    music = torch.cat(chords) + torch.sin(2 * math.pi * 110 * torch.arange(seconds * RATE) / RATE)
    return music[None] * TAKE.std() / music.std()


def test_music_before_the_speech_is_left_out():
    plain, introduced = (ESTIMATOR(x, RATE) for x in (TAKE, torch.cat([tune(), TAKE], -1)))
    assert plain.notes() == []
    assert float(introduced.t60) == pytest.approx(float(plain.t60), rel=0.1)
    assert 8 <= introduced.left_out < 15
    assert introduced.notes()[0].code == "sounds_left_out"


@pytest.mark.parametrize("seed", range(3))
def test_far_speech_in_a_hall_is_all_heard(seed):
    hall = SimulatedRoom((2.4,) * 9, drr_db=-14, early_db=0).response(RATE, random.Random(seed))
    far = record(voice(8, seed=seed), hall)
    found = ESTIMATOR(torch.cat([TAKE[:, : 5 * RATE], far], -1), RATE)
    assert found.left_out == 0 and found.notes() == []


def test_music_alone_is_not_trusted():
    found = ESTIMATOR(tune(), RATE)
    assert found.reason() or (found.notes()[0].code == "no_speech" and found.confidence < 0.5)


@pytest.mark.parametrize(("floor", "release"), [(0, 0.002), (0.01, 0.02)])
def test_a_gate_gives_no_number(floor, release):
    is_open = moving_mean(TAKE.square(), 40) > 0.1 * TAKE.square().mean()
    smoothing = torch.exp(-torch.arange(10 * release * RATE) / (release * RATE))
    gain = convolve(is_open.float().clamp(min=floor), smoothing)[:, : TAKE.shape[-1]]
    found = ESTIMATOR(TAKE * gain, RATE)
    assert found.t60.isnan() and found.reason().code == "gated"
