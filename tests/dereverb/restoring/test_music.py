import random

import pytest
import torch
from support.decays import noise
from support.rooms import RATE

from ddsp_dereverb.dereverb.restoring.music import music_weight, spread, weight_from
from ddsp_dereverb.networks.music import likeness
from ddsp_dereverb.pretrained import default_chain
from ddsp_dereverb.simulation.sequencer import electronic_music, sampled_music

MUSIC, DOUBTFUL, NOISE, SPEECH = (5.0, -5.0), (-0.5, -0.5), (-5.0, -5.0), (5.0, 5.0)


def kept(*stretches):
    """The mean weight of each (odds, seconds)."""
    parts = [torch.tensor(odds)[:, None].expand(2, round(20 * span)) for odds, span in stretches]
    weights = weight_from(torch.cat(parts, 1)[None])[0, 0]
    return [float(part.mean()) for part in weights.split([part.shape[1] for part in parts])]


def test_sure_music_carries_doubtful_passages_and_ends_at_speech_or_noise():
    assert kept((MUSIC, 3), (DOUBTFUL, 2), (SPEECH, 1), (DOUBTFUL, 4)) == [1, 1, 0, 0]
    assert kept((DOUBTFUL, 2), (NOISE, 1), (MUSIC, 2), (NOISE, 3)) == [0, 0, 1, 0]


def test_a_breath_over_a_bed_of_music_is_not_music():
    assert kept((SPEECH, 3), (MUSIC, 1.2), (SPEECH, 3)) == [0, 0, 0]


def test_spreading_matches_its_definition():
    seeds, ceiling = noise(2, 40)
    ceiling = ceiling + 1.5
    expected = [
        max(min(seeds[s], ceiling[min(s, t) : max(s, t) + 1].min()) for s in range(40))
        for t in range(40)
    ]
    torch.testing.assert_close(spread(seeds[None], ceiling[None])[0], torch.tensor(expected))


def test_likeness_is_the_correlation_with_later_frames():
    frames = noise(2, 5, 50)
    expected = torch.cosine_similarity(frames[..., :-9], frames[..., 9:], 1)
    torch.testing.assert_close(likeness(frames, 12)[:, 9, :-9], expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_shipped_detector_keeps_music_and_not_hiss(seed):
    rng, hiss = random.Random(seed), noise(6 * RATE, seed=seed)
    tone = torch.sin(0.1 * torch.arange(RATE)) + torch.sin(0.25 * torch.arange(RATE))
    sounds = [electronic_music(6, RATE, rng), sampled_music([tone, tone, hiss], 6, RATE, rng), hiss]
    shares = music_weight(default_chain().music, torch.stack(sounds)[:, None], RATE).mean((1, 2))
    assert shares[:2].min() > 0.95 and shares[2] == 0
