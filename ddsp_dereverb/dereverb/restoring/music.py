"""Where a take is music with no speech, and so is to stay as it is."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool1d

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.networks.music import RATE, MusicNetwork

STEP_SECONDS = 0.05
# Shorter stretches are more likely a held vowel, or a breath between words over a bed of music.
SHORTEST_SECONDS = 1.5
# The log odds at which the input starts to come through, and at which it alone is heard.
ODDS = (0.0, 1.5)


@torch.no_grad()
def music_weight(network: MusicNetwork, audio: Tensor, rate: int) -> Tensor:
    """`(batch, 1, step)` from 0 to 1, in steps of `STEP_SECONDS`."""
    odds = network(resample(audio, rate, RATE), RATE)[..., :: round(STEP_SECONDS * RATE)]
    # Erosion and then dilation remove short peaks, and leave the edges of long ones in place.
    reach = round(SHORTEST_SECONDS / 2 / STEP_SECONDS)
    eroded = -max_pool1d(-odds, 2 * reach + 1, 1, reach)
    lasting = max_pool1d(eroded, 2 * reach + 1, 1, reach)
    return ((lasting - ODDS[0]) / (ODDS[1] - ODDS[0])).clamp(0, 1)


def by_sample(weight: Tensor, length: int) -> Tensor:
    return interpolate(weight, length, mode="linear", align_corners=True)
