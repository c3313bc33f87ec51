"""Where a take is music with no speech, and so is to stay as it is."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool1d, pad

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.networks.music import RATE, MusicNetwork

STEP_SECONDS = 0.05
# Shorter stretches are more likely a held vowel, or a breath between words over a bed of music.
SHORTEST_SECONDS = 1.5
# The log odds at which the input starts to come through, and at which it alone is heard.
ODDS = (0.0, 1.0)
# Music that is sure goes on, for up to 6 s, through passages whose log odds are this much lower.
# Lowering it by mistake does more harm than leaving some noise.
DOUBTFUL_MUSIC, DOUBTFUL_SPEECH, DOUBLINGS = 2.0, 1.5, 7


def spread(seeds: Tensor, ceiling: Tensor) -> Tensor:
    """Each value of `seeds` spreads both ways, and is held under every `ceiling` on its path."""
    value, lowest = (torch.cat([x, x.flip(-1)]) for x in (seeds.minimum(ceiling), ceiling))
    for step in (2**doubling for doubling in range(DOUBLINGS)):
        earlier, its_lowest = (pad(x, (step, 0), value=-1e4)[..., :-step] for x in (value, lowest))
        value, lowest = value.maximum(earlier.minimum(lowest)), lowest.minimum(its_lowest)
    forwards, backwards = value.chunk(2)
    return forwards.maximum(backwards.flip(-1))


def weight_from(odds: Tensor) -> Tensor:
    """`(batch, 1, step)` from 0 to 1, for the `(batch, 2, step)` log odds of music and speech."""
    music, speech = odds.split(1, 1)
    reach = round(SHORTEST_SECONDS / 2 / STEP_SECONDS)
    sure = -max_pool1d(speech.maximum(-music), 2 * reach + 1, 1, reach)
    lasting = spread(sure, (music + DOUBTFUL_MUSIC).minimum(DOUBTFUL_SPEECH - speech))
    return ((lasting - ODDS[0]) / (ODDS[1] - ODDS[0])).clamp(0, 1)


@torch.no_grad()
def music_weight(network: MusicNetwork, audio: Tensor, rate: int) -> Tensor:
    """How far the input is kept, as `(batch, 1, step)` in steps of `STEP_SECONDS`."""
    odds = network(resample(audio, rate, RATE), RATE)
    return weight_from(odds[..., :: round(STEP_SECONDS * RATE)])


def by_sample(weight: Tensor, length: int) -> Tensor:
    return interpolate(weight, length, mode="linear", align_corners=True)
