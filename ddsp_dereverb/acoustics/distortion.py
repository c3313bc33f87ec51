"""How much a sweep was distorted on its way, and how much of that lands in the response's tail."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS, Excitation, deconvolve
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.parameters import RoomParameters
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length, long_rfft
from ddsp_dereverb.dsp.levels import TINY, clipped_samples
from ddsp_dereverb.dsp.stft import bin_frequencies, power
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import Message

WINDOW_SECONDS = 0.04
HIGHEST_ORDER = 11
# Every loudspeaker has harmonics of up to 1 %, and those do not fold back.
LEAST_SHARE = 1e-4
# How far below the start of the curve each fit ends, from the shallowest fit to the deepest.
DEPTHS_DB = {"edt": 10, "t10": 15, "edtt": 20, "tt": 20, "t20": 25, "t30": 35}
MARGIN_DB = 8
AGREEMENT = 1.08
# Above this level, spill can lengthen every fit alike.
HOPELESS_DB = -22
# Above this one it takes the deeper fits, and T10 alone is no reverberation time.
HARMFUL_SPILL_DB = -45.0
# Harmonics over the fundamental, in power: 5 % in amplitude.
MUCH_DISTORTION = 0.05**2
# A sine with a third harmonic of 5 % can have this `squash`, and one clipped by 2 dB has.
HARD_SQUASH = 0.15
# A codec's noise, or a loudspeaker heard through a room, stays below this.
LEAST_SQUASH = 0.035
CLIPPED = Message(
    "clipped",
    "the recording seems clipped, which distorts the sweep",
    "lower the volume or the gain by 6 dB and record it again",
)
SLIGHTLY_CLIPPED = CLIPPED.but(
    code="slightly_clipped",
    cause="the loudest peaks of the recording seem clipped, which distorts the sweep a little",
)


class Distortion(NamedTuple):
    harmonics: float  # their power over the fundamental's
    squashed: bool  # beyond `HARD_SQUASH`
    spill_db: float
    warnings: tuple[Message, ...]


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


def harmonic_shares(
    recorded: Tensor, sent: Excitation, phase: Tensor, pace: Tensor, direct: int
) -> list[float]:
    """The power of the second and third harmonics in `(time,)` audio over the fundamental's.

    Deconvolving by a harmonic of the sweep gathers that harmonic into a response at the index
    `direct`, whatever the sweep's shape. What lies just before it is noise, and is subtracted.
    """
    rate, band_hz, size = sent.rate, sent.band_hz, round(WINDOW_SECONDS * sent.rate)
    # Small loudspeakers always distort in the bass, which does no harm.
    low = max(min(1000, band_hz[1] / 4), min(3.3 * band_hz[0], band_hz[1] / 1.5))
    # The fundamental must reach a frequency well after its harmonic, or it shares the window.
    while low < band_hz[1] / 2 and ((pace * rate / low - 0.75).abs() < 0.25).sum() < 2 * size:
        low *= 1.25
    hz = bin_frequencies(size, rate, recorded)
    high = min(4 * low, band_hz[1])
    upper = hz > math.sqrt(low * high)
    halves = torch.stack([~upper, upper]) & (hz >= low) & (hz <= high)
    starts = torch.tensor([direct - size - size // 4, direct - size // 4], device=recorded.device)
    energies = []
    for order in (1, 2, 3):
        # A click at either end would let the fundamental through.
        audible = ((0.5 - order * pace) / 0.02).clamp(0, 1)
        harmonic = fade(torch.cos(order * phase) * audible, rate // 20, rate // 50)
        windows = cut(deconvolve(recorded, harmonic, rate).expand(2, -1), starts, size)
        taper = torch.hann_window(size).to(windows).sqrt()
        before, after = (power(torch.fft.rfft(windows * taper))[:, None] * halves).sum(-1)
        # A knock or a word passes through the window at one frequency only.
        gathered = (after - before).sum() * (after > 3 * before).all()
        energies.append(float(after.sum() if order == 1 else gathered))
    shares = (energy / (energies[0] + TINY) for energy in energies[1:])
    return [share * (share > LEAST_SHARE) for share in shares]


def spill_level(shares: list[float], hz: Tensor, rate: int) -> float:
    """The most energy that harmonics can add to the tail of the 1 kHz octave, in dB under it.

    A harmonic of the sweep's `hz` lands in the tail if it sounds in the octave after the sweep has
    been there: in a falling sweep, or when a digital clipper folds it back at half the rate.
    """

    def in_octave(tone: Tensor) -> Tensor:
        return ((tone + rate / 2) % rate - rate / 2).abs().div(1000).log2().abs() < 0.5

    own = in_octave(hz)
    passed = own.cumsum(0) > own.sum() / 2
    total = 0.0
    for order in range(2, HIGHEST_ORDER + 1):
        # The harmonics of a square wave, the worst case, fall with their order.
        share = shares[order % 2] * ((2 + order % 2) / order) ** 2
        total += share * float((in_octave(order * hz) & passed).sum() / own.sum().clamp(min=1))
    return 10 * math.log10(total + TINY)


def measure_distortion(audio: Tensor, loudest: Tensor, sent: Excitation, direct: int) -> Distortion:
    """Of a recording whose `loudest` channel deconvolves to a pulse at the index `direct`."""
    sweep, rate = sent.sweep.detach(), sent.rate
    size = fast_size(len(sweep) + rate // 10)
    phase = torch.fft.ifft(long_rfft(sweep, size), size)[: len(sweep)].angle()
    pace = (phase.diff(append=phase[-1:]) / (2 * math.pi) + 0.5) % 1 - 0.5  # cycles per sample
    shares = harmonic_shares(loudest, sent, phase, pace, direct)
    squashed = squash(loudest, sweep, rate, direct)
    spill_db = spill_level(shares, pace * rate, rate)
    harmonics, warning = f"({math.sqrt(sum(shares)):.0%} harmonics)", None
    remedy = "lower the volume by 6 dB, switch the player's effects off, and record it again"
    # Close to a loudspeaker, its own third harmonic flattens the peaks, but to no one value.
    ceiling = (loudest == loudest.max()) | (loudest == loudest.min())
    least = 0.001 if ceiling.diff().sum() >= 12 else max(LEAST_SQUASH, 3.5 * math.sqrt(shares[1]))
    if squashed > HARD_SQUASH or clipped_samples(audio).any():
        # Clipping after the room mixes the sweep with its echoes, which in a hall hides harmonics.
        warning, spill_db = CLIPPED, max(spill_db + 15, 20 * math.log10(max(squashed, 1e-9)) - 8)
    elif sum(shares) >= MUCH_DISTORTION:
        cause = f"the sweep is distorted {harmonics}, as when a player or the recorder clips"
        warning = Message("distorted", cause, remedy)
    elif squashed > least:
        warning = SLIGHTLY_CLIPPED
    elif spill_db > HARMFUL_SPILL_DB:
        how = "as when a loudspeaker is driven hard or the recorder begins to clip"
        cause = f"the sweep is a little distorted {harmonics}, {how}"
        warning = Message("slightly_distorted", cause, remedy)
    return Distortion(sum(shares), squashed > HARD_SQUASH, spill_db, (warning,) if warning else ())


def without_spoilt_fits(found: RoomParameters, spill_db: float) -> RoomParameters:
    """Withhold the decay times that distortion at `spill_db` can reach.

    That level is a worst case. Spill bends a curve ever more towards its end, so two fits of
    different depth that agree are both sound.
    """
    t10, t20, t30 = (found.with_broadband(name) for name in ("t10", "t20", "t30"))
    # Wider bands catch more of it.
    widths = t20.new_tensor([*found.bands_hz, 4000]) / 1000
    level = spill_db + 10 * widths.log10()
    straight = ((t30 / t20).log().abs() < math.log(AGREEMENT)) & (t30 < 1.25 * t10)
    straight &= level < HOPELESS_DB
    for name, depth in DEPTHS_DB.items():
        reached = (level > -depth - MARGIN_DB) & found.with_broadband(name).isfinite()
        found = found.withheld(name, Fault.DISTORTED, reached & ~straight)
    return found
