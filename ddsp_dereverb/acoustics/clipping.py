"""Clipping in the recorder, also after a codec or a converter has rounded the flat tops off."""

from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS, deconvolve
from ddsp_dereverb.dsp.convolution import convolve, fit_length
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import Message

LEAST_FLAT_PEAKS = 3
# The kurtosis under which noise hardly ever falls, by the number of its half waves.
LEAST_KURTOSIS = {30: 1.8, 50: 1.95, 100: 2.2}
CLIPPED = Message(
    "clipped",
    "the recording seems clipped, which distorts the sweep",
    "lower the volume or the gain by 6 dB and record it again",
)
SLIGHTLY_CLIPPED = CLIPPED.but(
    code="slightly_clipped",
    cause="the loudest peaks of the recording seem clipped, which distorts the sweep a little",
)


def squash(recorded: Tensor, sweep: Tensor, rate: int, direct: int) -> float:
    """How far the highest peaks of a `(time,)` recording fall short, against their own flanks.

    Harmonics land before the index `direct` of the deconvolved recording. The sweep through what
    follows it is thus the recording without them, and a codec's noise averages out against that.
    """
    lead = round(LEAD_SECONDS * rate)
    start = max(direct - lead, 0)
    taps = fade(deconvolve(recorded, sweep, rate)[start : direct + len(sweep) // 2], lead // 2, 0)
    delayed = pad(convolve(sweep, taps), (start, 0))[len(sweep) :]
    linear = fit_length(delayed, len(recorded))
    level, size = linear.abs(), rate // 200
    envelope = max_pool1d(level[None], size, ceil_mode=True)[0]
    loud = envelope >= 0.85 * envelope.topk(min(4, len(envelope))).values[-1]
    height = level / (envelope / loud + TINY).repeat_interleave(size)[: len(level)]

    def gain(among: Tensor) -> tuple[Tensor, Tensor]:
        energy = linear[among].square().sum() + TINY
        return (recorded * linear)[among].sum() / energy, energy

    (peaks, _), (flanks, energy) = gain(height > 0.9), gain((height > 0.35) & (height < 0.65))
    # In a quiet recording, noise moves the gains this far.
    chance = 6 * (recorded - linear).abs().median() / energy.sqrt()
    return float(1 - peaks / flanks - chance) if flanks > 0.5 else 0.0


def has_flat_peaks(impulse: Tensor) -> bool:
    """Whether a `(channel, time)` impulse reaches its very ceiling, and stays there."""
    level = impulse.abs()
    top = level >= (1 - 1e-4) * level.amax(-1, keepdim=True).clamp(min=TINY)
    held = (top[:, 1:] & top[:, :-1] & (impulse[:, 1:] * impulse[:, :-1] > 0)).any(-1)
    return bool((held & (top.sum(-1) >= LEAST_FLAT_PEAKS)).any())


def has_crowded_peaks(impulse: Tensor) -> bool:
    """Whether the half waves of a `(time,)` impulse crowd under a ceiling, unlike noise."""
    waves = pad((impulse > 0).diff().cumsum(0), (1, 0))
    heights = impulse.new_zeros(int(waves[-1]) + 3).scatter_reduce(0, waves, impulse.abs(), "amax")
    ceiling = heights.topk(3).values[-1]
    top, upper = (int((heights > share * ceiling).sum()) for share in (0.8, 0.5))
    onward = waves - (heights > 0.6 * ceiling).byte().argmax()
    lengths = onward[(onward >= 0) & (onward < max(LEAST_KURTOSIS))].bincount().float()
    if len(lengths) < 8 or lengths.quantile(0.9) - lengths.quantile(0.1) <= 1:
        return False  # one tone, whose peaks are alike by nature
    # A converter's overshoot scatters the peaks, but the samples stay far from Gaussian.
    for count, kurtosis in LEAST_KURTOSIS.items():
        energy = impulse[(onward >= 0) & (onward < count)].square()
        if count <= len(lengths) and energy.square().mean() < kurtosis * energy.mean().square():
            return True
    return top > 0.35 * upper and top**2 > 7 * upper
