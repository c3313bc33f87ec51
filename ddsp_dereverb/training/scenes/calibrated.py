"""Takes that come with a sweep or a response of their room, or with their own dry versions."""

import glob
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS
from ddsp_dereverb.dereverb.ciba import transfer_function
from ddsp_dereverb.dereverb.searches import stretched
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length, resample
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.sweeps import exponential_sweep, fade
from ddsp_dereverb.errors import FileError, InputError, bad_setting
from ddsp_dereverb.from_files import measure_file
from ddsp_dereverb.io.audio import audio_info, read_audio
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.methods import Reductions
from ddsp_dereverb.metrics.intrusive import align
from ddsp_dereverb.metrics.restoration import SPEECH_RMS
from ddsp_dereverb.simulation.rooms import DIRECT_SECONDS, coloured_noise, log_uniform
from ddsp_dereverb.training.corpus import Folders, load
from ddsp_dereverb.training.scenes.reverberant import Item, RoomScene, add_noise, in_room
from ddsp_dereverb.training.settings import Amount, PositiveRange, Range, Share, as_names
from ddsp_dereverb.training.sources import Sources, at_level, excerpt

SPEED_PER_DEGREE = 0.0017
SWEEP_SECONDS_PER_OCTAVE, SWEEP_FILE_SECONDS = 0.35, 5
RESPONSE_SECONDS = 1.2


def played_sweep(rate: int) -> Tensor:
    """It passes each frequency at the same moment at every rate, and so has the same T60 ratios."""
    end_hz = min(0.495 * rate, 22_000)
    duration = SWEEP_SECONDS_PER_OCTAVE * float(torch.tensor(end_hz / 20).log2())
    sweep = fade(exponential_sweep(rate, duration, 20, end_hz), rate // 50, rate // 500)
    return 0.5 * fit_length(sweep, SWEEP_FILE_SECONDS * rate)[None]


def warmed(taps: Tensor, rate: int, degrees: float) -> Tensor:
    """The response in air that much warmer, with its direct sound where it was."""
    size, lead = fast_size(8 * taps.shape[-1]), round(DIRECT_SECONDS * rate)
    transfer = transfer_function(taps, size, lead)
    transfer = stretched(transfer, torch.tensor([[-SPEED_PER_DEGREE * degrees]]), size // 2 + 1)
    return torch.fft.irfft(transfer, size).roll(lead, -1)[:, : taps.shape[-1]]


@dataclass
class Calibrated(RoomScene):
    """A recorded sweep, and then a take from the same spot, `degrees` warmer or cooler.

    The source stops `ring_out` seconds before the end. `drums` is the share of drum items.
    """

    unused = ("backgrounds", "noises", "pairs")

    degrees: Range = (0.1, 0.5)
    ring_out: Amount = 0.6
    drums: Share = 0.0

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        samples, played = round(seconds * rate), played_sweep(rate)
        draw = sources.beat if rng.random() < self.drums else sources.voice
        source = fade(draw(max(seconds - self.ring_out, 0.3), rate, rng), rate // 50, rate // 50)
        taps, snr_db = self.response(sources, rate, rng), rng.uniform(*self.snr_db)
        latency = round(rng.uniform(0, 0.1) * rate)
        recorded = convolve(pad(played, (latency, 0)), taps)[:, : played.shape[-1]]
        taps = warmed(taps, rate, rng.choice((-1, 1)) * rng.uniform(*self.degrees))
        heard = add_noise(fit_length(convolve(source, taps), samples), rate, snr_db, rng)
        target = fit_length(pad(source, (round(DIRECT_SECONDS * rate), 0)), samples)
        return {
            "input": heard * 0.05 / (rms(heard) + 1e-9),
            "target": target * 0.05 / (rms(target) + 1e-9),
            "recorded": add_noise(recorded, rate, snr_db, rng),
            "played": played,
        }


@dataclass
class LiveTalker(RoomScene):
    """For tuning a `RestoringChain`. The talker is `metres` from the spot of the `response`."""

    unused = ("backgrounds", "drums", "noises", "pairs")
    ring_out = 0.5

    metres: PositiveRange = (0.012, 0.08)

    def with_noise(
        self, sources: Sources, heard: Tensor, target: Tensor, rate: int, rng: Random
    ) -> tuple[Tensor, Tensor]:
        return add_noise(heard, rate, rng.uniform(*self.snr_db), rng), target

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        voice = sources.voice(max(seconds - self.ring_out, 0.3), rate, rng)
        source = fit_length(fade(voice, rate // 50, rate // 50), round(seconds * rate))
        taps = self.response(sources, rate, rng)[:, : round(RESPONSE_SECONDS * rate)]
        heard, target = in_room(source, taps, rate, log_uniform(rng, *self.metres), rng)
        heard, target = self.with_noise(sources, heard, target, rate, rng)
        gain = SPEECH_RMS / rms(target)
        lead = round(LEAD_SECONDS * rate) - round(DIRECT_SECONDS * rate)
        response = fit_length(pad(taps, (lead, 0)), lead + round(RESPONSE_SECONDS * rate))
        return {"input": heard * gain, "target": target * gain, "response": response}


@dataclass
class OwnRoom(LiveTalker):
    """For adapting a `RestoringChain` to `data.rooms` and to the pauses of `data.takes`.

    The noise is `louder_db` above its level in the takes. Where they hold no voice to measure
    that by, it lies `snr_db` below the voice.
    """

    wanted: ClassVar = {
        "speech": "any dry speech, as tuning on generated voices can harm real ones",
        "rooms": "the room's profile",
        "takes": "recordings from the room, for the noise in their pauses",
    }

    measured: Share = 1.0
    metres: PositiveRange = (0.01, 1.0)
    louder_db: Range = (-6, 6)

    def response(self, sources: Sources, rate: int, rng: Random) -> Tensor:
        """Unvaried, since this very room is to be learnt."""
        return super().response(replace(sources, augment=False), rate, rng)

    def with_noise(
        self, sources: Sources, heard: Tensor, target: Tensor, rate: int, rng: Random
    ) -> tuple[Tensor, Tensor]:
        if sources.takes:
            noise, snr_db = sources.takes.noise(heard.shape[-1], rate, rng)
        else:
            noise, snr_db = coloured_noise(tuple(heard.shape), rate, rng), None
        snr_db = rng.uniform(*self.snr_db) if snr_db is None else snr_db
        noise = at_level(noise, rng.uniform(*self.louder_db) - snr_db) * rms(heard)
        # The chain leaves this trace by design. Asked for none, it would stop finding the noise.
        return heard + noise, target + Reductions().gains[1] * noise


@dataclass
class Paired:
    """A user's own recordings: `reverberant/NAME` and `dry/NAME` in the folder `data.pairs`.

    To tune decay and epsilon, `recorded` and `played` name the files of one sweep in that room.
    With `reverse`, the dry sound is the input and the take the target, for a model of the room.
    """

    unused = ("speech", "extra_speech", "rooms", "backgrounds", "drums", "noises")

    recorded: str | None = None
    played: str | None = None
    reverse: bool = False

    def __post_init__(self) -> None:
        if (self.recorded is None) != (self.played is None):
            remedy = "give both data.scene.recorded and data.scene.played, or neither"
            raise bad_setting("the sweep is given only in part", remedy)
        files = {"recorded": self.recorded, "played": self.played}
        self.sweeps = {name: read_audio(path) for name, path in files.items() if path}
        if self.recorded:
            measure_file(self.recorded, self.played)  # refuses a recording of another sweep

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: Random) -> Item:
        if not sources.pairs:
            cause = "no paired recordings were given"
            raise InputError("needs_recordings", cause, "set data.pairs=DIR")
        piece = sources.pairs.pick(rng)
        partner = dry_partner(piece.path)
        ratio = audio_info(partner).rate / piece.rate
        start, frames, native = (round(ratio * n) for n in (piece.start, piece.frames, piece.rate))
        dry = load(replace(piece, source=partner, rate=native, start=start, frames=frames), rate)
        heard = load(piece, rate)[:1]
        pair = torch.cat([heard, align(heard, dry[:1], rate)])
        pair = excerpt(pair, round(seconds * rate), rate, rng, gap=0.5)
        if self.reverse:  # at their own levels, which belong to the room
            return {"input": pair[1:], "target": pair[:1]}
        pair = pair[:, None] * 0.05 / (rms(pair[:, None]) + 1e-9)
        sweeps = {name: resample(x[:1], native, rate) for name, (x, native) in self.sweeps.items()}
        return {"input": pair[0], "target": pair[1]} | sweeps


def reverberant_folders(pairs: Folders) -> list[str]:
    for path in filter(Path.is_file, map(Path, as_names(pairs))):
        remedy = "give a folder that holds reverberant/ and dry/"
        raise FileError(path, "no_such_folder", "is a file, and names no pairs", remedy)
    return [str(Path(folder, "reverberant")) for folder in as_names(pairs)]


def dry_partner(path: Path) -> Path:
    """The file of the same name in `dry/`, or the only one there in another format."""
    parts = list(path.parts)
    parts[len(parts) - 1 - parts[::-1].index("reverberant")] = "dry"
    twin = Path(*parts)
    if twin.is_file():
        return twin
    others = [p for p in twin.parent.glob(f"{glob.escape(twin.stem)}.*") if p.stem == twin.stem]
    others = [other for other in others if other.suffix.lower() in AUDIO_SUFFIXES]
    if len(others) != 1:
        raise FileError(path, "needs_dry", "has no dry version", f"put it at {twin}")
    return others[0]
