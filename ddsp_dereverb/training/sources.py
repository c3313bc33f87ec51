"""Random dry sounds, backgrounds and rooms: from folders where given, and generated otherwise."""

import functools
import itertools
import math
import random
import statistics
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.acoustics.survey import without_noise
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length, resample
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import STFT, bin_frequencies, power
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.from_files import is_profile, read_profile, read_response_file
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests.entry import file_of
from ddsp_dereverb.io.measurements import SIGNATURE, read_sofa, stored_kind
from ddsp_dereverb.simulation import rooms, sounds
from ddsp_dereverb.simulation.dice import Dice, at_level
from ddsp_dereverb.simulation.mishaps import hiss, hum, rumble, split_direct, tail_elsewhere
from ddsp_dereverb.training.corpus import Corpus, Folders, Noises, Piece, Source, load
from ddsp_dereverb.training.mixing import from_onset, without_lead_in

# For finding pauses.
RATE, TRANSFORM, SMOOTHED_FRAMES = 8000, STFT(0.032, 0.016), 7
# Each band has its own floor, or rumble would hide a soft voice.
EDGES_HZ = (100, 400, 900, 1800, 3600)
FLOOR_SHARE, MARGIN_DB = 0.03, 5.0
# The room is still ringing when a pause starts, and the next word rises before it is noticed.
RINGING_SECONDS, RISING_SECONDS, SHORTEST_SECONDS = 0.12, 0.02, 0.15
LEAST_SECONDS = 1.0
JOINT_SECONDS = 0.02


def is_stored_room(path: Path) -> bool:
    """One that is damaged is still known by its name."""
    return bool(stored_kind(path)) or path.suffix.lower() in (".room", ".sofa")


def read_room(path: Path, measurement: int) -> tuple[Tensor, int]:
    if not is_profile(path):
        return read_response_file(path, measurement)
    room = read_profile(path)
    return without_noise(room.response, room.rate), room.rate


@dataclass(frozen=True)
class StoredRoom(Piece):
    """A profile, REW's text, or one measurement of a SOFA file."""

    measurement: int = 1

    def read(self) -> Tensor:
        return read_room(self.path, self.measurement)[0]


class Rooms(Corpus):
    """A single room is split by its spots. One spot is validated on others that are made up."""

    def is_list(self, place: Path) -> bool:
        # A list of nothing but profiles names no audio, by which a manifest is known.
        if place.is_file() and is_stored_room(place):
            return False
        return super().is_list(place) or (place.is_file() and place.suffix in (".txt", ".lst"))

    def files(self, place: Path) -> list[Path]:
        audio, others = [], list[Path]()
        with suppress(FileError):  # that there is no audio
            audio = find_audio([place], others.extend)
        return [*filter(is_stored_room, others), *audio]

    def pieces_of(self, source: Source, group: str) -> list[Piece]:
        if not is_stored_room(path := file_of(source)):
            return super().pieces_of(source, group)
        taps, rate = read_room(path, 1)
        with path.open("rb") as file:
            count = read_sofa(path)[2] if file.read(len(SIGNATURE)) == SIGNATURE else 1
        first = StoredRoom(source, group, rate, 0, taps.shape[-1])
        return [replace(first, measurement=n + 1) for n in range(count)]

    def split_one_group(self, pieces: list[Piece], split: str) -> list[Piece]:
        if len(pieces) == 1:
            return [replace(pieces[0], elsewhere=split == "validation")]
        spots = [replace(piece, group=f"{piece.group} {n}") for n, piece in enumerate(pieces)]
        return self.in_split(spots, split)


def quiet_stretches(audio: Tensor) -> list[tuple[float, float]]:
    """From and to which second every band of `(time,)` audio at `RATE` is at its floor."""
    density, hz = power(TRANSFORM(audio, RATE)), TRANSFORM.frequencies(RATE, audio)
    edges = itertools.pairwise(EDGES_HZ)
    bands = torch.stack([density[(hz >= low) & (hz < high)].sum(0) for low, high in edges])
    levels = avg_pool1d(bands, SMOOTHED_FRAMES, 1, SMOOTHED_FRAMES // 2, count_include_pad=False)
    # Digital silence was left by a gate or an edit, and says nothing of the room.
    muted = (bands.sum(0, keepdim=True) == 0).float()
    sounding = avg_pool1d(muted, SMOOTHED_FRAMES + 2, 1, SMOOTHED_FRAMES // 2 + 1)[0] == 0
    if not sounding.any():
        return []
    floors = levels[:, sounding].quantile(FLOOR_SHARE, 1, keepdim=True)
    quiet = sounding & (levels <= floors * 10 ** (MARGIN_DB / 10)).all(0)
    found, now, step = [], 0.0, TRANSFORM.seconds_per_frame(RATE)
    for is_quiet, frames in itertools.groupby(quiet.tolist()):
        start, now = now + RINGING_SECONDS, now + step * len(list(frames))
        stop = min(now, len(audio) / RATE) - RISING_SECONDS
        found += [(start, stop)] * (is_quiet and stop - start >= SHORTEST_SECONDS)
    return found


@functools.lru_cache(4096)
def pauses_in(take: Piece, version: int) -> tuple[list[Piece], float | None]:
    """And how many dB the rest lies above them, unless that is noise too.

    Both splits ask for them. `version` tells a file from one that had its name before.
    """
    audio = take.read()[0]
    audio = audio - audio.mean() * (audio != 0)
    stretches = quiet_stretches(resample(audio, take.rate, RATE))
    spans = [(round(start * take.rate), round(stop * take.rate)) for start, stop in stretches]
    if not spans:
        return [], None
    noise = torch.cat([audio[start:stop] for start, stop in spans]).double().square().mean()
    ratio = float(audio[audio != 0].double().square().mean() / noise) - 1
    pauses = [replace(take, start=take.start + start, frames=stop - start) for start, stop in spans]
    return pauses, 10 * math.log10(ratio) if ratio > 1 else None


class Pauses(Noises):
    """The pauses of the takes in some folders. The last of them are for validation."""

    def __init__(self, folders: Folders = None, split: str = "all") -> None:
        self.snr_db: dict[str, float] = {}
        super().__init__(folders, split, by_file=True)
        # For a recording of the noise alone.
        self.usual_snr_db = statistics.median(self.snr_db.values()) if self.snr_db else None

    def listed(self, folder: Path) -> list[Piece]:
        takes, pauses, heard = super().listed(folder), list[Piece](), set[str]()
        for number, take in enumerate(takes):
            group = f"{folder} {number}"
            found, snr_db = pauses_in(replace(take, group=group), take.path.stat().st_mtime_ns)
            pauses += found
            if found:
                heard.add(take.group)
            if snr_db is not None:
                self.snr_db[group] = snr_db
        if sum(pause.seconds for pause in pauses) < LEAST_SECONDS:
            cause = f"has less than {LEAST_SECONDS:g} s of pauses to take the noise from"
            remedy = "add a recording of the room while nobody speaks"
            raise FileError(folder, "no_pauses", cause, remedy)
        if idle := {take.group for take in takes} - heard:
            cause = f"no pause was found in {len(idle)} of the takes, such as {min(idle)}"
            message = Message("few_pauses", f"{cause}, so the noise is that of the others")
            warn(message.about(folder))
        return pauses

    in_split = Noises.split_one_group

    def noise(self, samples: int, rate: int, rng: random.Random) -> tuple[Tensor, float | None]:
        """`(1, samples)` of pauses end to end at an RMS of 1, and the SNR of a take."""
        joint, first = round(JOINT_SECONDS * rate), self.pick(rng)
        noise, pause, end = torch.zeros(1, samples + joint), first, 0
        while end < noise.shape[-1]:
            part = load(pause, rate)[:1]
            part = part[:, rng.randrange(part.shape[-1] // 4 + 1) :]
            # The root of a raised cosine keeps the power of unrelated sounds across a joint.
            ramps = fade(torch.ones_like(part), joint, joint).sqrt()
            part = part - part.mean()
            part = (part * ramps / (rms(part) + 1e-12))[:, : noise.shape[-1] - end]
            noise[:, end : end + part.shape[-1]] += part
            pause, end = self.pick(rng), end + max(ramps.shape[-1] - joint, 1)
        return noise[:, joint:], self.snr_db.get(first.group, self.usual_snr_db)


def excerpt(audio: Tensor, samples: int, rate: int, rng: random.Random, gap: float) -> Tensor:
    """A random stretch. Audio that is too short comes round again after `gap` seconds."""
    place = rng.random()
    if audio.shape[-1] >= samples:
        return audio[:, round(place * (audio.shape[-1] - samples)) :][:, :samples]
    cycle = pad(audio, (0, round(gap * rate)))
    cycle = cycle.repeat(1, math.ceil(samples / cycle.shape[-1]) + 1)
    return cycle[:, round(place * audio.shape[-1]) :][:, :samples]


def replay(audio: Tensor, samples: int, rate: int, gains_db: list[float], cut_hz: float) -> Tensor:
    """Play all of `audio` in `samples`, equalised and without rumble below `cut_hz`."""
    hz = bin_frequencies(samples, rate, audio)
    gain = over_log_frequency(torch.tensor(gains_db), rooms.BANDS_HZ, hz)
    gain = (gain * (math.log(10) / 20)).exp() * (1 + (cut_hz / hz.clamp(min=1)) ** 8).rsqrt()
    return torch.fft.irfft(fit_length(torch.fft.rfft(audio), len(hz)) * gain, samples)


def from_direct_sound(taps: Tensor, rate: int, elsewhere: bool, rng: random.Random) -> Tensor:
    """A new tensor that starts 2 ms before it. `elsewhere` gives it another spot's reflections."""
    taps = from_onset(taps, rate)
    if not elsewhere:
        return taps.clone()
    direct, tail = split_direct(taps, rate)
    return direct + tail_elsewhere(tail, rate, rng)


@dataclass
class Sources:
    """Each method draws `(channel, time)` audio. `augment` varies the speed and the timbre."""

    speech: Corpus
    rooms: Corpus
    backgrounds: Corpus
    drums: Corpus
    pairs: Corpus
    augment: bool
    noises: Corpus = field(default_factory=Corpus)
    singing: Corpus = field(default_factory=Corpus)
    takes: Pauses = field(default_factory=Pauses)

    def varied(
        self, audio: Tensor, seconds: float, rate: int, rng: random.Random, voice: bool
    ) -> Tensor:
        speed, depth_db = (1.18, 2.5) if voice else (1.5, 4.0)
        if not self.augment:
            speed, depth_db = 1.0, 0.0
        samples, stretch = round(seconds * rate), rooms.log_uniform(rng, 1 / speed, speed)
        size = fast_size(samples)
        part = excerpt(audio, fast_size(round(size * stretch)), rate, rng, rng.uniform(0, 0.4))
        gains = rooms.random_gains_db(rng, depth_db, rng.gauss(0, depth_db / 3))
        cut_hz = rng.uniform(45, 90) if voice else 15
        return at_level(replay(part, size, rate, gains, cut_hz)[:, :samples], -26)

    def voice(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        if not self.speech:
            return at_level(sounds.synthetic_voice(seconds, rate, rng)[None], -26)
        speech = without_lead_in(load(self.speech.pick(rng, rate), rate)[:1], rate)
        return self.varied(speech, seconds, rate, rng, voice=True)

    def beat(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        kit = [
            self.drums.sound(rng, rate)[0] if self.drums else sounds.synthetic_hit(rate, rng)
            for _ in range(4)
        ]
        return at_level(sounds.drum_pattern(kit, seconds, rate, rng)[None], -26)

    def background(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        """Stereo music, ambience or effects."""
        kind = rng.random()
        if self.backgrounds and (kind < 0.88 or not self.augment):
            audio = self.backgrounds.sound(rng, rate)
            bed = self.varied(audio, seconds, rate, rng, voice=False)
            if len(bed) == 1 and self.augment and rng.random() < 0.6:
                # The same sound at another moment stands in for a diffuse field.
                other = bed.roll(round(rng.uniform(0.2, 0.8) * bed.shape[-1]), -1)
                bed = bed + rng.uniform(0.1, 1) * torch.cat([other, -other])
            return at_level(bed.expand(2, -1), -26)
        if kind < (0.96 if self.backgrounds else 0.6):
            return at_level(sounds.synthetic_music(seconds, rate, rng), -26)
        return at_level(rooms.coloured_noise((2, round(seconds * rate)), rate, rng), -26)

    def measured_response(self, rate: int, rng: random.Random) -> Tensor:
        """One channel of a measured room, from 2 ms before its direct sound."""
        piece = self.rooms.pick(rng)
        taps = load(piece, rate)
        taps = taps[rng.randrange(2) % len(taps)][None, : 4 * rate]
        if self.augment:
            size = fast_size(taps.shape[-1] + rate // 10)
            samples = fast_size(round(size * rooms.log_uniform(rng, 0.75, 1.5)))
            taps = replay(fit_length(taps, size), samples, rate, [0.0] * len(rooms.BANDS_HZ), 1)
        taps = from_direct_sound(taps, rate, piece.elsewhere, rng)
        lead = round(rooms.DIRECT_SECONDS * rate)
        if self.augment:
            taps[:, 2 * lead :] *= 10 ** (rng.uniform(-6, 6) / 20)
        return taps / rooms.speech_band_gain(taps, rate)

    def crowd(self, samples: int, rate: int, rng: random.Random) -> Tensor:
        """So many voices, so far off, that no word can be made out."""
        voices = torch.zeros(1, samples)
        for _ in range(rng.randint(5, 12)):
            if self.speech:
                voice = excerpt(load(self.speech.pick(rng, rate), rate)[:1], samples, rate, rng, 0)
            else:
                voice = self.voice(samples / rate, rate, rng)
            voices += at_level(voice, rng.uniform(-5, 0))
        taps = rooms.SimulatedRoom.draw(rng, (0.4, 1.2), (-15, -5)).response(rate, rng)
        # Wrapped round, so that the room is ringing from the start.
        heard = convolve(voices, taps[:, :samples])
        heard[:, : heard.shape[-1] - samples] += heard[:, samples:]
        return heard[:, :samples]

    def made_up_noise(self, samples: int, rate: int, rng: random.Random, kind: float) -> Tensor:
        """A crowd, hum, rumble or hiss, as `kind` goes from 0.6 to 1."""
        if kind < 0.72:
            return self.crowd(samples, rate, rng)
        if kind < 0.86:
            return (hum if kind < 0.78 else rumble)(samples, rate, Dice.of(rng))
        return hiss(samples, rate, Dice.of(rng), 4.5)

    def noise(self, seconds: float, rate: int, rng: random.Random, music: bool) -> Tensor:
        """One `(1, time)` layer of noise at 0 dBFS. With `music`, backgrounds are drawn too."""
        kind = rng.random()
        if kind < 0.38 and self.noises:
            noise = self.varied(self.noises.sound(rng, rate)[:1], seconds, rate, rng, False)
        elif kind < 0.56 and music:
            noise = self.background(seconds, rate, rng)[:1]
        elif kind < 0.6 and music:
            noise = self.beat(seconds, rate, rng)
        else:
            noise = self.made_up_noise(round(seconds * rate), rate, rng, kind)
        return at_level(noise, 0)

    def unlooped_noise(self, seconds: float, rate: int, rng: random.Random) -> Tensor:
        """At 0 dBFS. Short recordings follow one another, as a loop would be a beat."""
        samples = round(seconds * rate)
        if not self.noises or rng.random() < 0.4:
            return at_level(self.made_up_noise(samples, rate, rng, rng.uniform(0.66, 1)), 0)
        parts: list[Tensor] = []
        while sum(part.shape[-1] for part in parts) < 1.6 * samples:
            sound = self.noises.sound(rng, rate)[:1]
            parts += [at_level(sound, rng.uniform(-6, 0)), torch.zeros(1, rng.randrange(rate // 4))]
        return at_level(self.varied(torch.cat(parts, -1), seconds, rate, rng, False), 0)
