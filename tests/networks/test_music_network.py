import random

import pytest
import torch
from support.decays import noise
from support.rooms import RATE

from ddsp_dereverb.networks.music import likeness
from ddsp_dereverb.pretrained import default_chain
from ddsp_dereverb.simulation.sounds import electronic_music, sampled_music


def test_likeness_is_the_correlation_with_later_frames():
    frames = noise(2, 5, 50)
    expected = torch.cosine_similarity(frames[..., :-9], frames[..., 9:], 1)
    torch.testing.assert_close(likeness(frames, 12)[:, 9, :-9], expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_shipped_detector_keeps_music_and_not_hiss(seed):
    rng, hiss = random.Random(seed), noise(6 * RATE, seed=seed)
    tone = torch.sin(0.1 * torch.arange(RATE)) + torch.sin(0.25 * torch.arange(RATE))
    sounds = [electronic_music(6, RATE, rng), sampled_music([tone, tone, hiss], 6, RATE, rng), hiss]
    shares = default_chain().restore(torch.stack(sounds)[:, None], RATE).music
    assert min(shares[:2]) > 0.95 and shares[2] == 0
