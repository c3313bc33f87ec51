"""How loud a block was and how loud it came out, in each tenth of a second."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.dereverb.programme.plan import Layers, Plan
from ddsp_dereverb.dereverb.programme.timeline import STEPS_PER_SECOND
from ddsp_dereverb.dsp.lengths import Lengths, mean_within, within
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import bin_frequencies, frame_sizes, full_precision, make_window, power

# With this frame and hop the squares of sine windows sum to one, so no energy is lost.
STEP_FRAME = (2 / STEPS_PER_SECOND, 1 / STEPS_PER_SECOND)
# A CPU takes so many at a time, and so need not fetch fresh memory for each result.
RUN_SAMPLES = 2**17
# The analogue filters behind the K-weighting of ITU-R BS.1770: hertz, Q, and the gains of the
# treble, the middle and the bass.
_BOOST = 10 ** (3.99984385 / 20)
K_WEIGHTING = (
    (1681.974451, 0.70717524, _BOOST, _BOOST**0.49966677, 1),
    (38.13547088, 0.50032704, 1.00499490, 0, 0),
)
# The standard's gates. The first is -70 LUFS for a take at -23, so that no level matters.
GATES_DB = (-47, -10)


class Levels(NamedTuple):
    """`(batch, channel, version, step)` powers of four versions of a recording.

    They are what was heard, the talk, the talk with its bed, and what was heard as a profile dries
    it. `loudness` is K-weighted, and so is `likeness`: a version's magnitudes times the first's.
    """

    energy: Tensor
    loudness: Tensor
    likeness: Tensor

    @classmethod
    def of(cls, measured: Tensor) -> "Levels":
        """From what `measure_levels` gives, in units of each item's largest."""
        largest = measured.detach().amax((1, 2, 3, 4), keepdim=True)
        return cls(*(measured / largest).square().unbind(2))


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
    """`(batch, channel, measure, version, step)` roots of `Levels`, which float32 can hold."""
    versions = [heard, talk]
    if layers and layers.music is not None:
        versions += [talk + layers.music[:, 0], heard + layers.music[:, 1]]
    scale, (size, hop) = peak_scale(heard), frame_sizes(rate, *STEP_FRAME)
    weights = k_weights(bin_frequencies(size, rate, heard))
    window = make_window("sine", size, heard) / scale[..., None, None]

    def runs(version: Tensor) -> Sequence[Tensor]:
        centred = within(version - mean_within(version, lengths), lengths)
        frames = pad(centred, (hop, hop + -version.shape[-1] % hop)).unfold(-1, size, hop)
        count = RUN_SAMPLES // (size * heard.shape[:2].numel()) + 1
        return frames.split(count, -2) if heard.is_cpu else [frames]

    def measured(*frames: Tensor) -> Tensor:
        density = power(torch.fft.rfft(torch.stack(frames, 2) * window))
        magnitudes = density.detach().sqrt()
        alike = magnitudes * magnitudes[:, :, :1]
        return torch.stack([density.sum(-1), density @ weights, alike @ weights], 2)

    with full_precision(heard):
        powers = torch.cat(list(map(measured, *map(runs, versions))), -1)
    powers = powers if len(versions) > 2 else torch.cat([powers, powers.flip(3)], 3)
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
