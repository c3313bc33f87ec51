"""The one place that sets the level, the mix and the ceiling, of tensors and of files."""

from collections.abc import Iterable, Iterator
from functools import reduce

import torch
from torch import Tensor

from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.programme.levels import Levels, gated_loudness
from ddsp_dereverb.dereverb.programme.plan import Plan, Wishes
from ddsp_dereverb.dereverb.programme.stretches import with_kept

CEILING = 0.999
# The make-up gain restores the energy as far as that leaves the loudness within this. More would
# turn rumble that was removed into voice.
LOUDNESS_TOLERANCE_DB = 0.7
# A channel of mere hiss can lose nearly everything, and what is left of it is not worth raising.
WIDEST_SPREAD = 10.0
# Of the loudest step's power. Below it there is only the floor that keeps gradients finite.
INAUDIBLE = 1e-24

# A `(batch, channel, time)` stretch of the input, of the cleaned talk, and of `Layers.music`.
Piece = tuple[Tensor, Tensor, Tensor | None]
# The first sample of such a stretch, its input, and what has become of it.
Mixed = tuple[int, Tensor, Tensor]


def makeup_gains(measured: Tensor, plan: Plan, links: Tensor) -> Tensor:
    """`(batch, channel, 1)`: what makes the talk of each linked group as loud as it was."""
    powers = torch.stack(Levels.of(measured)[:2])
    wanted, found, with_bed, _ = powers.unbind(-2)
    if not plan.is_all_talk:
        curves = plan.curves.take(range(powers.shape[-1]), -1, mode="clip")
        gain, under, _, counted = torch.from_numpy(curves).to(powers.dtype).to(powers.device)
        wanted = counted * (wanted - under * (with_bed - found)).relu()
        found = counted * gain.square() * found
    groups = links.to(powers) @ torch.stack([wanted, found])
    totals = torch.stack([groups[:, 0].sum(-1), gated_loudness(groups[:, 1])], 1)
    audible = (totals > INAUDIBLE).flatten(0, 1).all(0)
    by_energy, by_loudness = torch.div(*totals.where(audible, 1).sqrt())
    tolerance = 10 ** (LOUDNESS_TOLERANCE_DB / 20)
    gains = by_energy.clamp(by_loudness / tolerance, by_loudness * tolerance)
    lowest = gains.where(audible, gains.amax(-1, keepdim=True)).amin(-1, keepdim=True)
    gains = gains.minimum(WIDEST_SPREAD * lowest).where(audible, lowest)
    if not all(plan.has_voice):
        gains = gains.where(torch.tensor(plan.has_voice).to(gains.device)[:, None], 1)
    return gains[..., None]


def lowering(mixed: Iterable[Mixed], ceiling: Tensor | float) -> Tensor:
    """`(batch, 1, 1)`: the gain that brings each item's peaks under the ceiling."""
    peaks = (dry.abs().amax((-2, -1), keepdim=True) for _, _, dry in mixed)
    return (reduce(torch.maximum, peaks) / ceiling).clamp(min=1).reciprocal()


class Mixdown:
    """Decides a whole recording from what was measured, and then puts its pieces together.

    Args:
        whole: Only its timelines and levels are read.
        links: `(..., channel, channel)`: 1 for two channels that share a make-up gain.
    """

    def __init__(self, whole: Cleaned, wishes: Wishes, links: Tensor, rate: int) -> None:
        self._wishes, self._rate = wishes, rate
        if whole.layers is None:
            self.plan = Plan.blind(1 if whole.levels is None else whole.levels.shape[-1], wishes)
        else:
            self.plan = Plan.of(whole.layers.timelines, wishes)
        self.gains: Tensor | float = 1.0
        if whole.levels is not None and wishes.room_gain is not None:
            self.gains = makeup_gains(whole.levels, self.plan, links)

    @property
    def needs_original(self) -> bool:
        return self._wishes.mix != 1 or bool(self._wishes.keep) or self.plan.keeps_alone

    def mixed(self, pieces: Iterable[Piece]) -> Iterator[Mixed]:
        start, mix = 0, self._wishes.mix
        for original, talk, music in pieces:
            dry = self.plan.mixed(original, self.gains * talk, music, self._rate, start)
            yield start, original, dry if mix == 1 else original.lerp(dry, mix)
            start += talk.shape[-1]

    def finished(
        self, mixed: Iterable[Mixed], gain: Tensor | float = 1.0, gain_of_kept: float = 1.0
    ) -> Iterator[Tensor]:
        """Times `gain`, but for the stretches that the user keeps."""
        keep = self._wishes.keep
        for start, original, dry in mixed:
            kept = gain_of_kept * original if keep else original
            yield with_kept(gain * dry, kept, keep, self._rate, start)
