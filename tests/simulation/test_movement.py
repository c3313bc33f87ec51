import random

import pytest
import torch
from support.decays import noise
from support.rooms import RATE, taps

from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.stft import stft
from ddsp_dereverb.simulation.mishaps import heard_moving, split_direct, tail_coherence


@pytest.mark.parametrize("metres", [0.0, 0.03, 0.1])
def test_the_tail_of_a_talker_who_moved_correlates_as_in_a_diffuse_field(metres):
    source, tail = noise(1, 4 * RATE), split_direct(taps(), RATE)[1]
    here = convolve(source, tail)[:, : 4 * RATE]
    there = heard_moving(source, tail, RATE, metres, 0, random.Random(0))
    first, second = (stft(x, RATE, 0.032, 0.016)[0, 28:37].flatten() for x in (here, there))
    found = torch.vdot(first, second).abs() / first.norm() / second.norm()
    assert float(found) == pytest.approx(
        float(tail_coherence(torch.tensor(1000.0), metres)), abs=0.1
    )
