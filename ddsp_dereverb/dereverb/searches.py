"""What a take says of a profile: how far its room has stretched, and the doubt about its tail.

Warmer air or another clock stretches a response in time, and a talker's move changes its tail.
Reverberation fills the gaps of dry sound, so the inverse that leaves the sparsest spectrogram wins.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import direct_index
from ddsp_dereverb.dereverb.ciba import envelope, speech_band_mean, transfer_function
from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.dsp.convolution import fast_size, long_irfft
from ddsp_dereverb.dsp.curves import band_weight, by_samples
from ddsp_dereverb.dsp.devices import constant, take_complex
from ddsp_dereverb.dsp.lengths import Lengths, beside, in_steps, mean_within, within
from ddsp_dereverb.dsp.levels import TINY, over_channels, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, bin_frequencies, frame_sizes, power
from ddsp_dereverb.simulation.mishaps import split_direct

SPARSITY_STFT = STFT(0.032, 0.016, "sine")
# The searches hear this band, and judge levels up to its middle.
LOWEST_HZ, MIDDLE_HZ, HIGHEST_HZ = 150.0, 3500.0, 7500.0

# Each search has a top frequency, a step, and a number of steps either way. Low bands tolerate
# a coarse step; the first search spans 6 °C either way, at 0.17 % per degree.
SEARCHES = ((1000, 5e-4, 20), (2000, 2e-4, 3), (4000, 6e-5, 2))
# Of the plain inverse with which the stretch is found.
EPSILON = 1e-2
# The direct sound reaches the last microphone within this time of the first.
SPREAD_SECONDS = 0.01
# Drift is not yet known when the channels' gains are fitted, and matters least in the bass.
GAIN_BAND_HZ = (100, 1000)
# The source and the gains are estimated in turn. The floor guards notches that all channels share.
GAIN_ROUNDS, GAIN_FLOOR = 4, 1e-3

DOUBT_HZ = (250.0, 500.0, 1000.0, 2000.0, 4000.0, 8000.0)
TRIED_DOUBTS = (2e-4, 2e-3, 0.012, 0.05, 0.15, 0.35, 0.7, 1.0)
# Fullnesses this close count as a tie, which keeps the result continuous in the input.
TEMPERATURE = 0.0015
# Of `fullness`. With a lower one, faint ringing outweighs the room that an inverse removes.
FLOOR = 0.1
# Each band's evidence reaches this many octaves either way.
REACH_OCTAVES = 1.2
# The fit is judged over 3.5 s, every 0.5 s.
STEP_FRAMES, WINDOW_STEPS = 31, 7
# A profile fits fully up to this doubt in the bass, as found for a talker 8 cm off its spot.
FITTING_DOUBT = 0.1
MOST_RISE, RISE_FLOOR = 4.0, 0.003
# The noise is the level of the quietest tenth of the frames; sound is what exceeds twice that.
NOISE_QUANTILE, NOISE_MARGIN = 0.1, 2
# Steady sound has nothing above its noise, and is weighted by this share of its level.
STEADY_WEIGHT = 1e-3
# With a smaller share of its level above the noise, a take says too little to warn of a misfit.
LEAST_ACTIVITY = 0.03


class Bins(NamedTuple):
    """The one long FFT of a take. `measured` is 1 in `band_hz`, which the sweep covered."""

    size: int
    lead: int
    rate: int
    hz: Tensor
    band_hz: tuple[Tensor, Tensor]
    measured: Tensor
    length: int
    lengths: Lengths

    def spectrum(self, taps: Tensor) -> Tensor:
        return transfer_function(taps, self.size, self.lead)


class Verdict(NamedTuple):
    """What a take says of a profile.

    Attributes:
        doubt: `(batch, band)` at `DOUBT_HZ`, where the profile fits best. It is 1 - ρ², where ρ is
            the correlation of the tail as measured with the tail in the take.
        local_fit: `(batch, 1, window)` from 0 to 1: the fit in the bass, over time.
        activity: `(batch, 1, window)`: how much sound rises above the noise there.
        audible: `(batch,)`: whether there is enough of such sound to judge by.
    """

    doubt: Tensor
    local_fit: Tensor
    activity: Tensor
    audible: Tensor


class SplitRoom(NamedTuple):
    """A response as its direct sound and its tail, at the `gains` of a take's channels.

    `late` is how many samples after the first each channel hears the source. `direct` is a
    `(batch, channel, freq)` transfer function. The powers of the tail and of the whole response,
    its `colour`, are smoothed.
    """

    gains: Tensor
    late: Tensor
    direct: Tensor
    tail_taps: Tensor
    tail_power: Tensor
    colour: Tensor


def summed(values: Tensor) -> Tensor:
    """The sum of `(..., channel, freq)` values over the channels. A single one is not copied."""
    return values if values.shape[-2] == 1 else values.sum(-2, keepdim=True)


def fullness(density: Tensor, floor: float = 1e-3, counts: Lengths = None) -> Tensor:
    """log(power / the bin's mean power + floor). Its mean is lower for sparser sound."""
    return (density / (mean_within(density, counts) + TINY) + floor).log()


def in_turns(tried: Tensor) -> tuple[Tensor, ...]:
    """As `(tried, 1, 1)`: one at a time for a CPU's cache, and all at once for a GPU."""
    return tried[:, None, None].split(1 if can_look(tried) else len(tried))


def quick_size(least: int, whole: int, rate: int) -> int:
    """An FFT's size from `least` up, if possible at a rate where short frames are quick too."""
    size = first = fast_size(least)
    while size <= min(1.1 * least, whole):
        frame = frame_sizes(rate * size / whole, SPARSITY_STFT.frame, SPARSITY_STFT.hop)[0]
        if frame == fast_size(frame):
            return size
        size = fast_size(size + 1)
    return min(first, whole)


class LowBand:
    """The part of a spectrum below `top_hz`, on which many filters can be tried cheaply."""

    def __init__(self, heard: Tensor, bins: Bins, top_hz: float) -> None:
        whole, rate, lengths = bins.size, bins.rate, bins.lengths
        self.size = quick_size(round(2 * top_hz * whole / rate), whole, rate)
        self.rate, self.bins = rate * self.size / whole, self.size // 2 + 1
        self.length = bins.length * self.size // whole + 1
        self.lengths = None if lengths is None else lengths * self.size // whole + 1
        self.counts = SPARSITY_STFT.frames(self.lengths, self.rate)
        self.hz = SPARSITY_STFT.frequencies(self.rate, heard)
        weight = band_weight(bin_frequencies(self.size, self.rate, heard), 100, top_hz)
        self.heard = heard[:, None, :, : self.bins] * weight

    def spectrogram(self, gains: Tensor | None = None) -> Tensor:
        """`(batch, tried, freq, frame)` powers: of the channels as they are, or of their sum after
        each of the `(batch, tried, channel, freq)` gains."""
        spectrum = self.heard if gains is None else summed(self.heard * gains)
        audio = within(long_irfft(spectrum, self.size)[..., : self.length], self.lengths)
        return over_channels(power(SPARSITY_STFT(audio, self.rate)))[:, :, 0]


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


def split_room(heard: Tensor, response: Tensor, bins: Bins) -> tuple[SplitRoom, Tensor]:
    """The room in parts, and its whole transfer function."""
    lead, rate, hz = bins.lead, bins.rate, bins.hz
    arrival = direct_index(response[..., None, : lead + round(SPREAD_SECONDS * rate)], rate)
    late = arrival - lead if response.shape[-2] > 1 else torch.zeros_like(arrival)
    whole = bins.spectrum(response)
    gains = speech_band_mean(summed(power(whole)), hz, bins.band_hz).rsqrt()
    if response.shape[-2] > 1:
        gains = gains * channel_gains(heard, whole * gains, band_weight(hz, *GAIN_BAND_HZ))
    direct_taps, tail_taps = split_direct(response, rate, (lead + late) / rate)
    whole, direct = whole * gains, bins.spectrum(direct_taps) * gains
    powers = torch.stack([power(whole - direct).mean(-2, keepdim=True), summed(power(whole))])
    tail_power, colour = envelope(powers, rate)
    return SplitRoom(gains, late, direct, tail_taps, tail_power, colour), whole


def band_weights(hz: Tensor, low_hz: Tensor, high_hz: Tensor) -> Tensor:
    """`(room, band, freq)` weights that sum to 1. A band with no evidence takes the nearest's."""
    usable = band_weight(hz, low_hz.clamp(min=LOWEST_HZ), high_hz.clamp(max=HIGHEST_HZ)) + 1e-12
    bands = torch.arange(len(DOUBT_HZ), device=hz.device)[:, None]
    octaves = ((hz.clamp(min=1) / DOUBT_HZ[0]).log2() - bands).abs()
    weights = usable * ((1 - octaves / REACH_OCTAVES).relu() + 1e-3 * (-4 * octaves).exp())
    return weights / weights.sum(-1, keepdim=True)


def above_noise(level: Tensor) -> tuple[Tensor, Tensor]:
    """How far `(batch, channel, frame)` levels rise above their noise, and per item if they do."""
    sounding = level.masked_fill(level == 0, math.nan)
    noise = sounding.nanquantile(NOISE_QUANTILE, -1, keepdim=True).nan_to_num()
    activity = (level - NOISE_MARGIN * noise).relu() + STEADY_WEIGHT * level
    return activity, activity.sum((1, 2)) > LEAST_ACTIVITY * level.sum((1, 2))


def in_windows(values: Tensor) -> Tensor:
    """Means of `(..., frame)` values over `WINDOW_STEPS` steps, centred on each step."""
    steps = pad(values, (0, -values.shape[-1] % STEP_FRAMES))
    steps = steps.unflatten(-1, (-1, STEP_FRAMES)).mean(-1)
    reach = WINDOW_STEPS // 2
    return pad(steps, (reach, reach)).unfold(-1, WINDOW_STEPS, 1).mean(-1)


def of_whole_windows(values: Tensor, counts: Lengths) -> Tensor:
    """A window that an end cuts short can fit by luck, so it takes the nearest whole one."""
    index, reach = torch.arange(values.shape[-1], device=values.device), WINDOW_STEPS // 2
    last = index[-1] if counts is None else beside(counts, values) - 1
    margin = (last // 2).clamp(max=reach)
    return values.take_along_dim(index.clamp(margin, last - margin).expand_as(values), -1)


def at_each_sample(local_fit: Tensor, rate: int, samples: int) -> Tensor:
    step = round(STEP_FRAMES * SPARSITY_STFT.hop * rate)
    return by_samples(local_fit, step, samples, step // 2)


def likeliest(fullnesses: Tensor, doubts: Tensor) -> Tensor:
    """The doubt that `(batch, tried, ...)` fullnesses point to."""
    chances = (-fullnesses / TEMPERATURE).softmax(1).movedim(1, -1)
    return (chances @ doubts.log()).exp()


def unbiased(doubt: Tensor) -> Tensor:
    """Sparsity shuns ringing, so it doubles a small doubt and takes a large one for 1.

    A talker's move raises the doubt at most fourfold per octave, which bounds it from the bass up.
    """
    doubt = doubt / (2 - doubt)
    bands = [doubt[:, 0]]
    for band in doubt[:, 1:].unbind(1):
        bands.append(band.minimum(MOST_RISE * bands[-1].clamp(min=RISE_FLOOR)))
    return torch.stack(bands, 1)


@torch.no_grad()
def find_doubt(heard: Tensor, room: SplitRoom, tail: Tensor, bins: Bins) -> Verdict:
    """Tries each of `TRIED_DOUBTS`, and sees whose inverse leaves the sparsest spectrogram.

    Too much doubt leaves the room in, and too little makes the inverse ring. Both fill the gaps.
    """
    low, scores = LowBand(heard, bins, HIGHEST_HZ), []
    before, doubts = low.spectrogram(), constant(TRIED_DOUBTS, heard)
    bands, sounding = band_weights(low.hz, *bins.band_hz)[:, None], sounding_frames(before)
    paths = room.direct, tail, room.tail_power, room.colour
    direct, tail, tail_power, colour = (path[:, None, :, : low.bins] for path in paths)
    unknown = tail_power + 0.1 * colour
    for doubt in in_turns(doubts):
        expected = direct.addcmul(tail, (1 - doubt).sqrt())
        total = summed(power(expected)).addcmul(unknown, doubt)
        density = low.spectrogram(expected.conj_physical() * total.reciprocal())
        scores.append(bands @ fullness(density * sounding, FLOOR, low.counts) * sounding)
    fullnesses = in_windows(torch.cat(scores, 1))
    level = before[..., : round(MIDDLE_HZ * SPARSITY_STFT.frame), :].sum(-2).sqrt()
    activity, audible = above_noise(level)
    windows = in_steps(low.counts, STEP_FRAMES)
    activity = within(in_windows(activity), windows)

    bass = likeliest(fullnesses[:, :, :2], doubts).amin(1, keepdim=True)
    local_fit = of_whole_windows((bass.log() / math.log(FITTING_DOUBT)).clamp(0, 1), windows)
    # Pauses, and talkers elsewhere, have no say in the doubt.
    say = activity / (activity.amax(-1, keepdim=True) + TINY)
    say = within((say.clamp(max=0.3) * (local_fit + 0.02))[:, None] + TINY, windows)
    overall = likeliest((fullnesses * say).sum(-1) / say.sum(-1), doubts)
    return Verdict(unbiased(overall), local_fit, activity, audible)


def find_change(
    heard: Tensor, room: SplitRoom, whole: Tensor, bins: Bins
) -> tuple[Tensor, Verdict]:
    """How far the room has stretched, and how much of it is still as measured."""
    # Both searches look only at this band, a little of which a stretch moves out of their sight.
    seen = min(round(1.1 * HIGHEST_HZ * bins.size / bins.rate), len(bins.hz))
    whole, measured, colour = (x[..., :seen] for x in (whole, bins.measured, room.colour))
    plain = whole.conj_physical() * (measured / (summed(power(whole)) + EPSILON * colour))
    stretch = find_stretch(heard, plain, bins)
    tail = stretched(whole - room.direct[..., :seen], stretch, seen)
    return stretch, find_doubt(heard, room, tail, bins)
