"""How a room and its recorder have changed since the sweep: the stretch, and the channels' gains.

Warmer air or another clock stretches the response in time.
"""

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.calibrated.sparsity import LowBand, fullness, in_turns
from ddsp_dereverb.dereverb.calibrated.stacks import Bins
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.lengths import mean_within
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import take_complex
from ddsp_dereverb.dsp.stft import power

# Each search has a top frequency, a step, and a number of steps either way. Low bands tolerate
# a coarse step; the first search spans 6 °C either way, at 0.17 % per degree.
SEARCHES = ((1000, 5e-4, 20), (2000, 2e-4, 3), (4000, 6e-5, 2))
# Drift is not yet known when the channels' gains are fitted, and matters least in the bass.
GAIN_BAND_HZ = (100, 1000)
# The source and the gains are estimated in turn. The floor guards notches that all channels share.
GAIN_ROUNDS, GAIN_FLOOR = 4, 1e-3


def stretched(transfer: Tensor, stretch: Tensor, bins: int) -> Tensor:
    """The first `bins` of H(f (1 + stretch)): the response, lasting longer by that share."""
    index = torch.arange(bins, device=transfer.device)
    shift = index * stretch
    whole = shift.floor()
    lower = whole.long().add_(index).clamp_(0, transfer.shape[-1] - 2)
    below, above = (take_complex(x, lower) for x in (transfer, transfer[..., 1:]))
    return below + (above - below) * (shift - whole)


@torch.no_grad()
def find_stretch(heard: Tensor, inverse: Tensor, bins: Bins) -> Tensor:
    """The `(batch, 1, 1)` stretch of the `inverse` that leaves `heard` the sparsest spectrogram."""
    best = heard.real.new_zeros(len(heard), 1, 1)
    for top_hz, step, reach in SEARCHES:
        low = LowBand(heard, bins, top_hz)
        offsets, scores = torch.arange(-reach, reach + 1, device=best.device, dtype=best.dtype), []
        for tried in in_turns(offsets * step):
            density = low.spectrogram(stretched(inverse[:, None], best[:, None] + tried, low.bins))
            scores.append(mean_within(fullness(density, counts=low.counts), low.counts)[..., 0])
        score = (torch.cat(scores, 1) * band_weight(low.hz, 150, top_hz)).mean(-1)[:, None]
        lowest = score.argmin(-1, keepdim=True).clamp(1, 2 * reach - 1)
        before, at, after = (score.gather(-1, lowest + side) for side in (-1, 0, 1))
        vertex = (before - after) / (2 * (before + after - 2 * at).clamp(min=1e-9))
        best = best + (lowest - reach + vertex.clamp(-1, 1)) * step
    return best


def channel_gains(heard: Tensor, transfer: Tensor, weight: Tensor) -> Tensor:
    """`(batch, channel, 1)` gains by which a take's channels differ from the calibration's."""
    gains = torch.ones_like(heard.real[..., :1])
    for _ in range(GAIN_ROUNDS):
        paths = transfer * gains
        source = (paths.conj_physical() * heard).sum(-2, keepdim=True)
        expected = transfer * source / (power(paths).sum(-2, keepdim=True) + GAIN_FLOOR)
        agreement = ((expected.conj_physical() * heard).real * weight).sum(-1, keepdim=True)
        # Silence leaves them at 1, and so keeps the inverse's gradients finite.
        gains = (agreement + TINY) / ((power(expected) * weight).sum(-1, keepdim=True) + TINY)
        gains = gains * (gains.square().mean(-2, keepdim=True) + TINY).rsqrt()
    return gains
