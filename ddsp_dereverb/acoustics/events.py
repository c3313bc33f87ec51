"""The one decay to analyse in a recording of balloons, claps or switched-off noise."""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.acoustics.decay import decibels
from ddsp_dereverb.acoustics.envelope import LONGEST_PRE_DELAY
from ddsp_dereverb.acoustics.parameters import Burst
from ddsp_dereverb.acoustics.traits import CLEAR_PITCH, FAINT_PITCH, Shape, for_listening, shape_of
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.levels import TINY, peak_scale, sounding_samples
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import Message

FRAME = 0.005  # seconds
# A new sound is this much stronger than all of the quiet frames before it.
RISE, QUIET_FRAMES = 16, 5
# Seconds after a sound within which another is taken for its reflection or its echo.
REFLECTION, ECHO = 0.12, 0.4
SHORTEST_NOISE = 0.3  # seconds
# Talk sets in gently: it is a new sound once it is this much stronger than the lull before it.
SWELL = 8
# The kurtosis under which noise hardly ever falls, by the number of its half waves.
LEAST_KURTOSIS = {30: 1.8, 50: 1.95, 100: 2.2}
CLIPPED_IMPULSE = Message(
    "clipped_impulse",
    "the impulse is clipped, so clarity and the direct sound read too low, and EDT too long",
    "lower the gain by 12 dB or stand further away, and record it again",
)
WRAPPED = Message("wrapped", "the response wraps round from the file's end, and is joined up again")


class Decay(NamedTuple):
    """`audio` is a response, or a recording of these `bursts` of noise.

    If it was cut out from among other sounds, `span` is its place and `onsets` are their starts,
    in seconds.
    """

    audio: Tensor
    notes: tuple[Message, ...] = ()
    bursts: tuple[Burst, ...] = ()
    span: tuple[float, float] | None = None
    onsets: tuple[float, ...] = ()


class Event(NamedTuple):
    """A sound from frame `start` up to the next sound, with its energy above the noise."""

    start: int
    stop: int
    energy: float
    peak: float  # the largest sample
    rings: bool  # unlike a click in the recorder


def without_steady_offset(audio: Tensor) -> Tensor:
    """Take off a DC offset that the last third shows. A response's own mean fades, and stays."""
    sounding, rows = sounding_samples(audio), []
    for row, mask in zip(audio, sounding, strict=True):
        heard = row.detach()[mask > 0]
        if len(heard) >= 300:
            last = heard[-len(heard) // 3 :]
            means = torch.stack([part.mean() for part in last.tensor_split(5)])
            offset = means.median()
            level = ((means - offset).abs() < 0.15 * offset.abs()).sum() >= 3
            matters = offset.square() * len(heard) > 1e-3 * heard.square().sum()
            if level and matters and offset.abs() > 0.3 * (last - offset).abs().median():
                row = row - offset * mask
        rows.append(row)
    return torch.stack(rows)


def frame_energy(audio: Tensor, rate: int, size: int) -> Tensor:
    """Of all channels, without the rumble that would make a short frame's level swing."""
    audio = audio.detach().cpu() / peak_scale(audio).cpu()
    reach = min(rate // 500, audio.shape[-1] - 1)
    sums = pad(audio, (reach + 1, reach), "replicate").double().cumsum(-1)
    rumble = (sums[:, 2 * reach + 1 :] - sums[:, : -2 * reach - 1]) / (2 * reach + 1)
    return avg_pool1d((audio - rumble.float()).square().sum(0, keepdim=True), size)[0]


def gentle_onset(smooth: Tensor, floor: float) -> int | None:
    """The frame at which the smoothed energy of a sound that has decayed begins to swell."""
    skipped = int(smooth[: round(ECHO / FRAME)].argmax())
    level = smooth[skipped:].clamp(min=2 * floor)
    over_lull = level / level.cummin(0).values
    over_lull[: round(ECHO / FRAME) - skipped] = 1
    swelling = (over_lull > SWELL).nonzero()
    if not len(swelling):
        return None
    return skipped + int((over_lull[: int(swelling[0])] < 1.5).nonzero()[-1])


def find_events(energy: Tensor, peaks: Tensor) -> list[Event]:
    heard = energy[energy > 0]
    floor = max(float(moving_mean(heard, 5).quantile(0.1)), 1e-9 * float(energy.max()))
    # The two frames just before are left out, since a sound takes a moment to rise.
    padded = pad(energy.clamp(min=floor), (QUIET_FRAMES + 2, 0), value=floor)
    before = max_pool1d(padded[None], QUIET_FRAMES, 1)[0, : len(energy)]
    starts: list[int] = []
    for frame in (energy > RISE * before).nonzero()[:, 0].tolist():
        if not starts or frame > starts[-1] + QUIET_FRAMES:
            starts.append(frame)
    if not starts or energy[: starts[0]].sum() > 0.1 * energy.sum():
        starts.insert(0, 0)
    smooth = moving_mean(energy, 5)
    for start, stop in pairwise([*starts, len(energy)]):
        # The smoothing reaches into the next sound.
        if stop - start > ECHO / FRAME and (late := gentle_onset(smooth[start : stop - 9], floor)):
            starts.append(start + late)

    def event(start: int, stop: int) -> Event:
        above = (energy[start:stop] - 2 * floor).clamp(min=0)
        rings = above[int(above.argmax()) + 3 :][:20].sum() > 3e-4 * above.sum()
        return Event(start, stop, float(above.sum()), float(peaks[start:stop].max()), bool(rings))

    events: list[Event] = []
    for start, stop in pairwise([*sorted(starts), len(energy)]):
        own = event(start, stop)
        if events and belongs_to(own, events[-1]):
            own = event(events.pop().start, stop)
        events.append(own)
    return events


def belongs_to(later: Event, earlier: Event) -> bool:
    """Reflections come late only where the source is near, and so the direct sound strong."""
    seconds, matters = (later.start - earlier.start) * FRAME, earlier.energy > 0.01 * later.energy
    if seconds < REFLECTION:
        return matters and earlier.peak > 0.7 * later.peak
    # A reverb's dry spike towers over the tail that follows its pre-delay.
    pre_delay = LONGEST_PRE_DELAY if earlier.start <= QUIET_FRAMES else LONGEST_PRE_DELAY / 2
    if matters and seconds < pre_delay + FRAME and earlier.peak > 1.5 * later.peak:
        return True
    click = later.rings and not earlier.rings
    return seconds < ECHO and earlier.energy > 1.3 * later.energy and not click


def octave_levels(audio: Tensor, rate: int) -> Tensor:
    density = power(torch.fft.rfft(audio.detach().cpu() / peak_scale(audio).cpu())).sum(0)
    edges = [round(125 * 2**octave * audio.shape[-1] / rate) for octave in range(8)]
    levels = decibels(torch.stack([density[low:high].sum() for low, high in pairwise(edges)]))
    return (levels - levels.max()).clamp(min=-25)


def switch_offs(audio: Tensor, energy: Tensor, rate: int, size: int) -> list[Burst]:
    """The bursts of steady noise, if they make up most of the sound."""
    smooth = moving_mean(energy, 10)
    # By energy, so that neither a long silence nor a click moves it.
    ordered = smooth.sort().values
    steady = float(ordered[(ordered.cumsum(0) < ordered.sum() / 2).sum()])
    edges = pad((smooth > steady / 4).char(), (1, 1)).diff().nonzero()[:, 0].tolist()
    edges.append(len(energy) + 20)
    found, held = [], 0.0
    for start, stop, following in zip(edges[::2], edges[1::2], edges[2::2], strict=False):
        end = start + int((energy[start:stop] - 0.7 * steady).cumsum(0).argmax()) + 1
        after = smooth[end : following - 20]
        if (end - start) * FRAME < SHORTEST_NOISE or len(after) < 20 or after.min() > steady / 30:
            continue
        level = decibels(smooth[(start + end) // 2 : end - 10] / steady)
        # A sweep is level too, but its spectrum moves.
        halves = audio[:, start * size : end * size].tensor_split(2, -1)
        change = octave_levels(halves[0], rate) - octave_levels(halves[1], rate)
        # The decay of a large hall is nearly level for a while, but falls from its very start.
        early, late = (part.mean() for part in energy[start + 10 : end].tensor_split(2))
        is_level = level.std() < 1.5 and level.mean().abs() < 2 and early < 1.35 * late
        if is_level and change.abs().max() < 5:
            found.append(Burst((start + 10) * size, end * size, (following - 20) * size))
            held += float(smooth[start:stop].sum())
    return found if held > 0.5 * float(smooth.sum()) else []


def noise_decay(audio: Tensor, bursts: list[Burst]) -> Decay:
    # They are averaged over the length of the shortest, so one that was cut short is left out.
    longest = max(burst.stop - burst.end for burst in bursts)
    whole = tuple(burst for burst in bursts if burst.stop - burst.end > 0.4 * longest)
    times = "once (a single decay scatters by 10 %)" if len(whole) == 1 else f"{len(whole)} times"
    cause = f"this is noise that is switched off {times}, which gives reverberation times only"
    note = Message("switched_off_noise", cause, "for clarity or a profile, record a sweep")
    return Decay(audio, (note,), whole)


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


def is_clipped(impulse: Tensor, rate: int) -> bool:
    """Whether a `(channel, time)` impulse stays at its very ceiling, or crowds under one."""
    impulse = (impulse.detach() / peak_scale(impulse)).cpu()
    top = impulse.abs() >= (1 - 1e-4) * impulse.abs().amax(-1, keepdim=True).clamp(min=TINY)
    held = (top[:, 1:] & top[:, :-1] & (impulse[:, 1:] * impulse[:, :-1] > 0)).any(-1)
    if (held & (top.sum(-1) >= 3)).any():
        return True
    # The peaks of a tone that dies slowly are close together as well.
    crowded = any(map(has_crowded_peaks, impulse))
    return crowded and shape_of(for_listening(impulse, rate)).pitch < CLEAR_PITCH


def impulse_decay(audio: Tensor, energy: Tensor, rate: int, size: int) -> Decay:
    events = find_events(energy, max_pool1d(audio.detach().abs().amax(0)[None].cpu(), size)[0])
    loudest = max(event.energy for event in events)
    sounds = [each for each in events if each.rings and each.energy > 0.01 * loudest] or events
    strongest = max(event.energy for event in sounds)
    highest = max(event.peak for event in sounds)
    noise = float(moving_mean(energy, 5).quantile(0.1))

    def impulsive(event: Event) -> bool:
        """Whether half of its energy is over early on, as in a decay and unlike a syllable."""
        own = (energy[event.start : event.stop] - 2 * noise).clamp(min=1e-30)
        half, most = (int((own.cumsum(0) / own.sum() < share).sum()) for share in (0.5, 0.99))
        return half <= 0.27 * most + 1 and int(own.argmax()) * FRAME < 0.15

    def samples(event: Event) -> Tensor:
        stop = None if event is events[-1] else (event.stop - 3) * size
        return audio[:, max(event.start - 3, 0) * size : stop]

    @cache
    def shape(event: Event) -> Shape:
        return shape_of(for_listening(samples(event), rate))

    def depth(event: Event) -> float:
        """How far it decays before the next sound."""
        last = moving_mean(energy[event.start : event.stop - 3], 5).min()
        return event.energy / max(float(last), 2 * noise, 1e-9 * strongest)

    def is_clap(event: Event) -> bool:
        """Loud, and left to ring out: a consonant is neither."""
        alone = (event.stop - event.start) * FRAME > 0.25 and depth(event) > 3000
        return event.peak > 0.6 * highest and alone and impulsive(event) and shape(event).is_clap

    impulses = [each for each in sounds if each.energy > 0.1 * strongest and impulsive(each)]
    impulses = [each for each in impulses if each.stop - each.start > 3]
    mostly = 0.7 * sum(each.energy for each in sounds)
    if sum(each.energy for each in impulses) > mostly and len(sounds) > 1:
        impulses = [each for each in impulses if not shape(each).is_voiced]
    if sum(each.energy for each in impulses) <= mostly:
        impulses = [each for each in events if each.rings and is_clap(each)]
    if not impulses:
        return Decay(audio)
    chosen = max(impulses, key=lambda each: (not is_clipped(samples(each), rate), depth(each)))
    # Fainter sounds neither set time zero nor bend the curve, and are left to the noise floor.
    earlier, later = events[: events.index(chosen)], events[events.index(chosen) + 1 :]
    earlier = [x for x in earlier if x.peak > 0.09 * chosen.peak or x.energy > 0.01 * chosen.energy]
    later = [each for each in later if each.energy > 3e-5 * chosen.energy]
    others = len(earlier) + len(later)
    if not others:
        return Decay(audio)
    start, end = max(chosen.start - 3, 0) * size, (later[0].start - 3) * size if later else None
    left_out = "other impulse" if len(impulses) > others else "other sound"
    cause = (
        f"the impulse at {chosen.start * size / rate:.2f} s is used, and {others} "
        f"{left_out}{'s are' if others > 1 else ' is'} left out"
    )
    span = start / rate, (end or len(energy) * size) / rate
    onsets = tuple(each.start * size / rate for each in sounds)
    return Decay(audio[:, start:end], (Message("sounds_left_out", cause),), (), span, onsets)


def wrapped_samples(audio: Tensor, rate: int, size: int) -> int:
    """The length of a sound that rises from the quiet at the end and runs on at the start, or 0.

    A circular deconvolution leaves a response so, if its latency was overrated.
    """
    backward = frame_energy(audio.flip(-1), rate, size)
    quiet = max(float(moving_mean(backward, 5).quantile(0.1)), 1e-7 * float(backward.max()))
    ending, opening = backward[0], backward[-2:].max()
    if min(ending, opening) < 100 * quiet:
        return 0
    return (int((backward < 10 * quiet).byte().argmax()) + QUIET_FRAMES) * size


def isolate_decay(audio: Tensor, rate: int) -> Decay:
    """From `(channel, time)` audio. A plain response, or what is no decay at all, stays whole."""
    audio = without_steady_offset(audio)
    size = math.ceil(FRAME * rate)
    if audio.shape[-1] < 20 * size or not (energy := frame_energy(audio, rate, size)).any():
        return Decay(audio)
    bursts = switch_offs(audio, energy, rate, size)
    # A held vowel or note is as steady as noise.
    if bursts and shape_of(for_listening(audio, rate)).pitch < FAINT_PITCH:
        return noise_decay(audio, bursts)
    if shift := wrapped_samples(audio, rate, size):
        turned = audio.roll(shift, -1)
        decay = impulse_decay(turned, frame_energy(turned, rate, size), rate, size)
        if decay.span is None:
            lost = turned[:, :shift].square().sum() > 0.01 * audio.square().sum()
            return decay._replace(notes=(WRAPPED,) * bool(lost))
    return impulse_decay(audio, energy, rate, size)
