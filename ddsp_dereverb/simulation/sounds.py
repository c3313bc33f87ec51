"""Generated dry sounds and music, and singing made from speech."""

import math
import random

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import fast_size, fit_length
from ddsp_dereverb.dsp.curves import interpolate, moving_mean, regrid
from ddsp_dereverb.dsp.stft import STFT, bin_frequencies, power
from ddsp_dereverb.simulation.rooms import (
    coloured_noise,
    equalise,
    log_uniform,
    random_gains_db,
    seeded_generator,
)

VOWELS_HZ = ((730, 1090, 2440), (270, 2290, 3010), (300, 870, 2240), (530, 1840, 2480))

HOP = 0.008
VOCODER_STFT = STFT(4 * HOP, HOP)
SCALES = ((0, 2, 4, 5, 7, 9, 11, 12), (0, 2, 3, 5, 7, 8, 10, 12), (0, 3, 5, 7, 10, 12))
# In bins either way: wide enough to hide the talker's own harmonics.
FORMANT_REACH = 4

SCALE = (0, 0, 0, 3, 5, 7, 10, 12, 15)
STEPS_PER_BAR = 16


def resonate(source: Tensor, rate: int, peaks: list[tuple[float, float]]) -> Tensor:
    """Pass through parallel two-pole resonators, given as (centre, width) in hertz."""
    size = fast_size(len(source) + rate // 20)
    hz = bin_frequencies(size, rate, source)
    gain = sum(1j * hz * width / (centre**2 - hz**2 + 1j * hz * width) for centre, width in peaks)
    return torch.fft.irfft(torch.fft.rfft(source, size) * gain, size)[: len(source)]


def syllable(rate: int, rng: random.Random, pitch: float) -> Tensor:
    """A vowel with a gliding pitch, sometimes after a hiss."""
    progress = torch.linspace(0, 1, round(rate * rng.uniform(0.1, 0.28)))
    cycles = (pitch * rng.uniform(0.85, 1.2) * (1 + rng.uniform(-0.25, 0.2) * progress)).cumsum(0)
    harmonics = torch.arange(1, int(min(rate / 2, 8000) / (1.5 * pitch)) + 1)[:, None]
    buzz = (torch.sin(2 * math.pi * harmonics * (cycles / rate)) / harmonics**0.7).sum(0)
    buzz += 0.03 * torch.randn(len(buzz), generator=seeded_generator(rng))
    formants = [(hz * rng.uniform(0.9, 1.1), 60 + hz / 20) for hz in rng.choice(VOWELS_HZ)]
    vowel = resonate(buzz, rate, formants) * torch.sin(math.pi * progress).clamp(min=0) ** 0.6
    hiss = torch.randn(round(rate * rng.uniform(0.03, 0.1)), generator=seeded_generator(rng))
    hiss = resonate(hiss, rate, [(rng.uniform(2500, 7000), 2500)]) * torch.hann_window(len(hiss))
    loudness = rng.uniform(0.4, 1)
    return loudness * (torch.cat([0.15 * hiss, vowel]) if rng.random() < 0.5 else vowel)


def synthetic_voice(seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(time,)` babble with the pitch, formants and pauses of speech, peaking at 0.5."""
    pitch, samples = rng.uniform(95, 230), round(seconds * rate)
    parts: list[Tensor] = []
    while sum(len(part) for part in parts) < samples:
        parts += [syllable(rate, rng, pitch) for _ in range(rng.randint(1, 4))]
        parts.append(torch.zeros(round(rate * log_uniform(rng, 0.04, 0.45))))
    voice = torch.cat(parts)[:samples]
    return 0.5 * voice / voice.abs().max()


def synthetic_hit(rate: int, rng: random.Random) -> Tensor:
    """A drum: a falling tone and a burst of noise."""
    time = torch.arange(rate // 2) / rate
    tone = torch.sin(2 * math.pi * log_uniform(rng, 50, 400) * time * (1 - 0.3 * time))
    rattle = rng.random() * coloured_noise((len(time),), rate, rng)
    return (tone + rattle) * torch.exp(-time / rng.uniform(0.01, 0.06))


def drum_pattern(hits: list[Tensor], seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(time,)` single hits in a rhythm with rests, peaking at 0.5."""
    track, beat = torch.zeros(round(seconds * rate)), rng.uniform(0.14, 0.3)
    for step in range(math.ceil(seconds / beat)):
        hit, start = rng.choice(hits), round(step * beat * rate)
        if step == 0 or rng.random() < 0.6:
            part = hit[: len(track) - start] / hit.abs().max().clamp(min=1e-9)
            track[start : start + len(part)] += rng.uniform(0.3, 1) * part
    return 0.5 * track / track.abs().max()


def synthetic_music(seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(2, time)` notes of a few random instruments, each at a place of its own."""
    samples = round(seconds * rate)
    track = torch.zeros(2, samples)
    for _ in range(rng.randint(1, 3)):
        root, beat, angle = log_uniform(rng, 55, 700), log_uniform(rng, 0.12, 1), rng.random()
        ring, attack = log_uniform(rng, 0.1, 2), log_uniform(rng, 0.002, 0.15)
        roll_off, time = rng.uniform(0.6, 2), torch.arange(round(rate * min(3 * beat, 1.5))) / rate
        release = (1 - time / time[-1]) ** 0.3
        shape = torch.exp(-time / ring) * (time / attack).clamp(max=1) * release
        # One period is synthesised and then read at each note's speed.
        partials = torch.tensor([0] + [rng.random() / n**roll_off for n in range(1, 40)])
        for step in range(math.ceil(seconds / beat)):
            hz = root * 2 ** (rng.choice((0, 2, 4, 5, 7, 9, 12, 16)) / 12)
            period = torch.fft.irfft(partials[: int(rate / 2 / hz) + 1] * 1j, 4096)
            start = round(step * beat * rate)
            note = fit_length(period[(time * hz * 4096).long() % 4096] * shape, samples - start)
            track[:, start:] += torch.tensor([[1 - angle], [angle]]).sqrt() * note
    return 0.5 * track / track.abs().max().clamp(min=1e-9)


def synthetic_song(seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(time,)` vowels held on the notes of a scale, with vibrato, peaking at 0.5."""
    root, beat, samples = rng.uniform(100, 330), rng.uniform(0.25, 0.6), round(seconds * rate)
    notes: list[Tensor] = []
    while sum(map(len, notes)) < samples:
        time = torch.arange(round(rate * beat * rng.randint(1, 3))) / rate
        hz = root * 2 ** (rng.choice((0, 2, 4, 5, 7, 9, 12)) / 12)
        vibrato = rng.uniform(0, 0.03) * torch.sin(2 * math.pi * rng.uniform(4.5, 7) * time)
        cycles = (hz * (1 + vibrato - rng.uniform(0, 0.08) * (-25 * time).exp())).cumsum(0) / rate
        harmonics = torch.arange(1, int(min(rate / 2, 6000) / (1.05 * hz)) + 1)[:, None]
        buzz = (torch.sin(2 * math.pi * harmonics * cycles) / harmonics**0.7).sum(0)
        vowel = resonate(buzz, rate, [(each, 60 + each / 20) for each in rng.choice(VOWELS_HZ)])
        notes.append(vowel * torch.sin(math.pi * time / time[-1]).clamp(min=0) ** 0.3)
    song = torch.cat(notes)[:samples]
    return 0.5 * song / song.abs().max()


def melody(frames: int, rng: random.Random) -> Tensor:
    """Semitones in each frame: notes of a scale on a beat, with glides and a late vibrato."""
    scale, beat, depth = rng.choice(SCALES), rng.uniform(0.15, 0.5), rng.uniform(0, 0.7)
    degree, speed, notes = rng.randrange(len(scale)), rng.uniform(4.5, 7), list[Tensor]()
    while sum(map(len, notes)) < frames:
        time = torch.arange(0, beat * rng.choice((1, 1, 1, 2, 2, 4)), HOP)
        degree = min(max(degree + rng.choice((-2, -1, -1, 0, 1, 1, 3)), 0), len(scale) - 1)
        vibrato = depth * (time / 0.4).clamp(max=1) * torch.sin(2 * math.pi * speed * time)
        notes.append(scale[degree] + vibrato)
    return moving_mean(torch.cat(notes)[:frames], rng.randint(1, 6)) + wander(frames, 0.15, rng)


def wander(frames: int, semitones: float, rng: random.Random) -> Tensor:
    """A pitch that never rests, as in speech."""
    count = round(frames * HOP * rng.uniform(5, 9)) + 2
    turns = torch.randn(count, generator=seeded_generator(rng))
    return moving_mean(regrid(semitones * turns, frames), 4)


def equal_harmonics(hz: Tensor, rate: int) -> Tensor:
    """Equal harmonics of a `(time,)` pitch up to half the rate, with a power of 1."""
    angle = math.pi * ((hz.double() / rate).cumsum(0) % 1).clamp(1e-6, 1 - 1e-6)
    count = (0.49 * rate / hz).floor()
    return (((2 * count + 1) * angle).sin() / angle.sin() - 1).float() / (2 * count).sqrt()


def revoiced(speech: Tensor, rate: int, rng: random.Random, sung: bool) -> Tensor:
    """`(time,)` speech with a new pitch. If `sung`, that is a tune, and the vowels are held.

    A detector must hear it both ways, or it would take the vocoder's own sound for singing.
    """
    density = power(VOCODER_STFT(speech, rate)).mT
    formants = moving_mean(moving_mean(density, FORMANT_REACH), FORMANT_REACH // 2)
    total, frames = density.sum(-1) + 1e-12, torch.arange(len(density)).float()
    low = density[:, : round(1500 * 4 * HOP)].sum(-1)
    voicing = moving_mean(low / (total + 0.005 * total.mean()), 1)
    vowel = voicing * (total / total.mean()).sqrt().clamp(max=1)
    ends = (1 + vowel * (rng.uniform(0.5, 5) if sung else 0)).cumsum(0)
    held = interpolate(torch.cat([formants.T, voicing[None]]), ends - ends[0], frames)
    formants, voicing = held[:-1], ((held[-1] - 0.3) / 0.4).clamp(0, 1)
    if sung:  # singers even out their syllables
        formants = formants * (formants.sum(0) / total.mean() + 0.02) ** -rng.uniform(0, 0.6)
    tune = melody(len(frames), rng) if sung else wander(len(frames), rng.uniform(1.5, 4), rng)
    hz = log_uniform(rng, *((100, 330) if sung else (90, 240))) * 2 ** (tune / 12)
    breath = torch.randn(len(speech), generator=seeded_generator(rng))
    buzz = equal_harmonics(regrid(hz, len(speech)), rate)
    tone, air = VOCODER_STFT(torch.stack([buzz, breath]), rate)
    source = voicing * tone + (1 - voicing + log_uniform(rng, 0.02, 0.25)) * air
    return VOCODER_STFT.inverse(source * formants.sqrt(), rate, len(speech))


def pattern(steps: Tensor, choices: tuple[float, ...], rng: random.Random) -> Tensor:
    """For each sample, the value of its step in a bar or two that repeat."""
    values = torch.tensor(rng.choices(choices, k=rng.choice((4, 8, 16, 32))))
    return values[steps.long() % len(values)]


def oscillator(cycles: Tensor, rng: random.Random) -> Tensor:
    """A saw, a pulse, several detuned saws, or a frequency-modulated sine."""
    kind = rng.randrange(4)
    if kind == 0:
        return cycles % 1 - 0.5
    if kind == 1:
        return (cycles % 1 < rng.uniform(0.1, 0.5)).float() - 0.5
    if kind == 2:
        ratios = rng.choice(((1, 1.006, 0.993), (1, 1.189, 1.498), (1, 1.26, 1.5, 2.01)))
        return torch.stack([ratio * cycles % 1 - 0.5 for ratio in ratios]).sum(0)
    turns = 2 * math.pi * cycles
    return torch.sin(turns + rng.uniform(1, 8) * torch.sin(rng.choice((0.5, 1, 2, 3.5)) * turns))


def track(time: Tensor, step: float, rate: int, rng: random.Random) -> Tensor:
    """One instrument: a melody, a bass line, a kick drum or a hi-hat."""
    kind, step = rng.random(), step * rng.choice((1, 1, 1, 2, 2, 4, STEPS_PER_BAR))
    steps, since = time / step, time % step
    if kind < 0.55:
        hz = log_uniform(rng, 40, 700) * 2 ** (pattern(steps, SCALE, rng) / 12)
        sound, ring = oscillator((hz / rate).cumsum(0), rng), step * log_uniform(rng, 0.3, 5)
    elif kind < 0.75:
        fall = rng.uniform(2, 10) * (1 - torch.exp(-since / 0.025))
        sound, ring = torch.sin(2 * math.pi * (rng.uniform(40, 90) * since + fall)), 0.1
    else:
        sound = torch.randn(len(time), generator=seeded_generator(rng))
        ring = log_uniform(rng, 0.015, 0.15)
    sound = sound * torch.exp(-since / ring) * pattern(steps, (0, 0.5, 1, 1, 1), rng)
    return equalise(sound, rate, random_gains_db(rng, 4, rng.uniform(-3, 3)))


def swept(sound: Tensor, rate: int, step: float, rng: random.Random) -> Tensor:
    """Fading to and fro between two resonances, as a synthesiser's filter is turned."""
    low, high = (
        resonate(sound, rate, [(hz, hz * rng.uniform(0.1, 1))])
        for hz in (log_uniform(rng, 150, 900), log_uniform(rng, 700, 3500))
    )
    cycles = torch.arange(len(sound)) / (rate * step * rng.choice((2, 4, 8, 16, 32)))
    return low.lerp(high, (2 * (cycles % 1) - 1).abs())


def mixed(tracks: list[Tensor], step: float, rate: int, rng: random.Random) -> Tensor:
    """With an echo and overdrive, peaking at 0.5."""
    tracks = [swept(x, rate, step, rng) if rng.random() < 0.2 else x for x in tracks]
    mix = torch.stack([log_uniform(rng, 0.3, 1) * x / (x.std() + 1e-6) for x in tracks]).sum(0)
    mix = mix + rng.uniform(0, 0.5) * mix.roll(round(3 * step * rate))
    mix = (mix * log_uniform(rng, 0.1, 1.5)).tanh()
    return 0.5 * mix / mix.abs().max().clamp(min=1e-9)


def clock(seconds: float, rate: int, rng: random.Random) -> tuple[Tensor, float]:
    """Each sample's time in the piece, and the length of a sixteenth note."""
    time = torch.arange(round(seconds * rate)) / rate + rng.uniform(0, 2)
    return time, 15 / rng.uniform(85, 185)


def electronic_music(seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(time,)` sequenced synthesisers."""
    time, step = clock(seconds, rate, rng)
    return mixed([track(time, step, rate, rng) for _ in range(rng.randint(2, 5))], step, rate, rng)


def sampled_music(sounds: list[Tensor], seconds: float, rate: int, rng: random.Random) -> Tensor:
    """`(time,)` slices of any sounds, played as notes and hits."""
    (time, sixteenth), tracks = clock(seconds, rate, rng), []
    for sound in sounds:
        step = sixteenth * rng.choice((1, 1, 2, 2, 4, 8))
        steps, since = time / step, time % step
        speed = 2 ** (pattern(steps, rng.choice((SCALE, (0,))), rng) / 12 + rng.uniform(-1, 0.3))
        starts = tuple(rng.randrange(len(sound)) for _ in range(rng.randint(1, 3)))
        played = sound[(pattern(steps, starts, rng) + (since * speed * rate).long()) % len(sound)]
        fading = torch.exp(-since / (step * log_uniform(rng, 0.3, 5)))
        tracks.append(played * fading * pattern(steps, (0, 0.5, 1, 1, 1), rng))
    return mixed(tracks, sixteenth, rate, rng)
