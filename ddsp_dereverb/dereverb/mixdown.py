"""The one place that measures and sets the level, the mix and the ceiling, of tensors and files."""

from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.programme.plan import Layers, Plan, Wishes, with_kept
from ddsp_dereverb.dereverb.programme.timeline import STEPS_PER_SECOND
from ddsp_dereverb.dsp.devices import in_runs
from ddsp_dereverb.dsp.lengths import Lengths, mean_within, within
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import bin_frequencies, frame_sizes, full_precision, make_window, power

# With this frame and hop the squares of sine windows sum to one, so no energy is lost.
STEP_FRAME = (2 / STEPS_PER_SECOND, 1 / STEPS_PER_SECOND)
# The analogue filters behind the K-weighting of ITU-R BS.1770: hertz, Q, and the gains of the
# treble, the middle and the bass.
_BOOST = 10 ** (3.99984385 / 20)
K_WEIGHTING = (
    (1681.974451, 0.70717524, _BOOST, _BOOST**0.49966677, 1),
    (38.13547088, 0.50032704, 1.00499490, 0, 0),
)
# The standard's gates. The first is -70 LUFS for a take at -23, so that no level matters.
GATES_DB = (-47, -10)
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


def k_weights(hz: Tensor) -> Tensor:
    weights = torch.ones_like(hz)
    for centre, quality, high, middle, low in K_WEIGHTING:
        square = (hz / centre).square()
        above = (low - high * square).square() + (middle / quality) ** 2 * square
        weights = weights * above / ((1 - square).square() + square / quality**2)
    return weights


def measure_levels(
    heard: Tensor, talk: Tensor, layers: Layers | None, rate: int, lengths: Lengths
) -> Tensor:
    """`(batch, channel, measure, version, step)` roots of powers, which float32 can hold.

    The versions are what was heard, the talk, the talk with its bed, and what was heard as a
    profile dries it. The measures are the energy, the K-weighted loudness, and the likeness: a
    version's K-weighted magnitudes times the first's.
    """
    versions = [heard, talk]
    if layers and layers.music is not None:
        bed, drying = layers.music.unbind(1)
        versions.append(talk + bed)
        if not heard.is_cpu or drying.any():  # a GPU would wait
            versions.append(heard + drying)
    scale, (size, hop) = peak_scale(heard), frame_sizes(rate, *STEP_FRAME)
    weights = k_weights(bin_frequencies(size, rate, heard))
    window = make_window("sine", size, heard) / scale[..., None, None]

    def framed(version: Tensor) -> Tensor:
        centred = within(version - mean_within(version, lengths), lengths)
        return pad(centred, (hop, hop + -version.shape[-1] % hop)).unfold(-1, size, hop)

    def measured(*frames: Tensor) -> Tensor:
        density = power(torch.fft.rfft(torch.stack(frames, 2).mul_(window)))
        magnitudes = density.detach().sqrt()
        alike = magnitudes * magnitudes[:, :, :1]
        return torch.stack([density.sum(-1), density @ weights, alike @ weights], -1)

    with full_precision(heard):
        powers = in_runs(measured, *map(framed, versions)).movedim(-1, 2)
    # With no bed, the third version is the second. With no drying, the fourth is the first.
    powers = torch.cat([powers, powers[:, :, :, : 4 - len(versions)].flip(3)], 3)
    return (powers / rate**2 + TINY**2).sqrt() * scale[..., None, None]


def gated_loudness(steps: Tensor) -> Tensor:
    """The mean power of `(..., step)` rows over the blocks of 0.4 s that the gates let pass."""
    rows = pad(steps.reshape(-1, 1, steps.shape[-1]), (2, 2))
    blocks = avg_pool1d(rows, 3, 1).reshape(*steps.shape[:-1], -1)
    mean = blocks.amax(-1, keepdim=True) / 10
    for gate_db in GATES_DB:
        passed = blocks >= mean * 10 ** (gate_db / 10)
        mean = (blocks * passed).sum(-1, keepdim=True) / passed.sum(-1, keepdim=True)
    return mean[..., 0]


def before_and_after(measured: Tensor, plan: Plan) -> np.ndarray:
    """Of one item, `(3, step)`: the loudness before and after, and the two's likeness."""
    _, loudness, likeness = np.square(measured[0].numpy(force=True), dtype=float).swapaxes(0, 1)
    gain, under, alone, _ = plan.curves[:, 0].take(range(loudness.shape[-1]), -1, mode="clip")

    def planned(rows: np.ndarray, order: int) -> np.ndarray:
        _, talk, with_bed, whole = rows.swapaxes(0, 1)
        bed = (1 - alone) * under * (with_bed - talk)
        return np.asarray(gain**order * talk + bed + alone**order * whole).clip(min=0)

    return np.stack([loudness[:, 0], planned(loudness, 2), planned(likeness, 1)]).sum(1)


def makeup_gains(measured: Tensor, plan: Plan, links: Tensor) -> Tensor:
    """`(batch, channel, 1)`: what makes the talk of each linked group as loud as it was."""
    largest = measured.detach().amax((1, 2, 3, 4), keepdim=True)
    powers = (measured[:, :, :2] / largest).square().movedim(2, 0)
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
