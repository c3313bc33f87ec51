import math
import random

import numpy as np
import pyroomacoustics
import pytest
import torch
from support.shoebox import shoebox_response

from ddsp_dereverb.acoustics import analyze_response
from ddsp_dereverb.dsp.bands import band_filter
from ddsp_dereverb.metrics import align, si_sdr
from ddsp_dereverb.simulation.rooms import SimulatedRoom


@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_a_simulated_room_has_the_decay_and_ratio_asked_for(rate):
    room = SimulatedRoom((1, 1, 1, 1, 0.8, 0.6, 0.45, 0.4, 0.3), drr_db=4, colour_db=(0,) * 9)
    found = analyze_response(room.response(rate, random.Random(0), channels=4), rate)
    assert found.values["t20"].mean(0)[4:7].tolist() == pytest.approx([0.8, 0.6, 0.45], rel=0.12)
    assert float(found.values["drr"][:, 5].mean()) == pytest.approx(4, abs=2)


def test_the_image_method_matches_pyroomacoustics_and_points_at_the_source():
    size, source, microphone = (5, 4, 3), (3.1, 2.9, 1.2), (2.0, 1.6, 1.5)
    ours = shoebox_response(size, source, microphone, 0.7, 16_000, seconds=0.1)
    room = pyroomacoustics.ShoeBox(
        size, 16_000, materials=pyroomacoustics.Material(0.51), max_order=20
    )
    room.add_source(source).add_microphone(microphone).compute_rir()
    first, second = (
        band_filter(x, 16_000, [1000])[0] for x in (ours[0], torch.tensor(room.rir[0][0]).float())
    )
    assert si_sdr(first, align(first, second, 16_000)) > 18
    w, y, z, x = ours[:, round(math.dist(source, microphone) / 343 * 16_000)]
    direction = np.subtract(source, microphone) / math.dist(source, microphone)
    np.testing.assert_allclose([x / w, y / w, z / w], direction, atol=0.02)
