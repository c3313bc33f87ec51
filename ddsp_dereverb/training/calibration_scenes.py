"""Items that come with a recorded sweep, and items labelled with their decay time."""

import random
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics import simulate
from ddsp_dereverb.acoustics.identification import plain_decay_time
from ddsp_dereverb.dereverb.division import transfer_function
from ddsp_dereverb.dereverb.drift import stretched
from ddsp_dereverb.dereverb.t60 import RATE, octave_bands
from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length, resample
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.sweeps import exponential_sweep, fade
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.io import audio_info, read_audio
from ddsp_dereverb.io.build import measure_file
from ddsp_dereverb.metrics.intrusive import align
from ddsp_dereverb.training.corpus import load
from ddsp_dereverb.training.scenes import Item, Range, RoomScene, add_noise
from ddsp_dereverb.training.sources import Sources, excerpt

SPEED_PER_DEGREE = 0.0017
SWEEP_SECONDS_PER_OCTAVE, SWEEP_FILE_SECONDS = 0.35, 5


def played_sweep(rate: int) -> Tensor:
    """It passes each frequency at the same moment at every rate, and so has the same T60 ratios."""
    end_hz = min(0.495 * rate, 22_000)
    duration = SWEEP_SECONDS_PER_OCTAVE * float(torch.tensor(end_hz / 20).log2())
    sweep = fade(exponential_sweep(rate, duration, 20, end_hz), rate // 50, rate // 500)
    return 0.5 * fit_length(sweep, SWEEP_FILE_SECONDS * rate)[None]


def warmed(taps: Tensor, rate: int, degrees: float) -> Tensor:
    """The response in air that much warmer, with its direct sound where it was."""
    size, lead = fast_size(8 * taps.shape[-1]), round(simulate.DIRECT_SECONDS * rate)
    transfer = transfer_function(taps, size, lead)
    transfer = stretched(transfer, torch.tensor([[-SPEED_PER_DEGREE * degrees]]), size // 2 + 1)
    return torch.fft.irfft(transfer, size).roll(lead, -1)[:, : taps.shape[-1]]


@dataclass
class Calibrated(RoomScene):
    """A recorded sweep, and then a take from the same spot, `degrees` warmer or cooler.

    The source stops `ring_out` seconds before the end. `drums` is the share of drum items.
    """

    degrees: Range = (0.1, 0.5)
    ring_out: float = 0.6
    drums: float = 0.0

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        samples, played = round(seconds * rate), played_sweep(rate)
        draw = sources.beat if rng.random() < self.drums else sources.voice
        source = fade(draw(max(seconds - self.ring_out, 0.3), rate, rng), rate // 50, rate // 50)
        taps, snr_db = self.response(sources, rate, rng), rng.uniform(*self.snr_db)
        latency = round(rng.uniform(0, 0.1) * rate)
        recorded = convolve(pad(played, (latency, 0)), taps)[:, : played.shape[-1]]
        taps = warmed(taps, rate, rng.choice((-1, 1)) * rng.uniform(*self.degrees))
        heard = add_noise(fit_length(convolve(source, taps), samples), rate, snr_db, rng)
        target = fit_length(pad(source, (round(simulate.DIRECT_SECONDS * rate), 0)), samples)
        return {
            "input": heard * 0.05 / (rms(heard) + 1e-9),
            "target": target * 0.05 / (rms(target) + 1e-9),
            "recorded": add_noise(recorded, rate, snr_db, rng),
            "played": played,
        }


@dataclass
class Paired:
    """A user's own recordings: `reverberant/NAME` and `dry/NAME` in the folder `data.pairs`.

    To tune decay and epsilon, `recorded` and `played` name the files of one sweep in that room.
    """

    recorded: str | None = None
    played: str | None = None

    def __post_init__(self) -> None:
        if (self.recorded is None) != (self.played is None):
            raise InputError("give both data.scene.recorded and data.scene.played, or neither")
        files = {"recorded": self.recorded, "played": self.played}
        self.sweeps = {name: read_audio(path) for name, path in files.items() if path}
        if self.recorded:
            measure_file(self.recorded, self.played)  # refuses a recording of another sweep

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        if not sources.pairs:
            raise InputError("no paired recordings were given; set data.pairs=DIR")
        piece = sources.pairs.pick(rng)
        partner = dry_partner(piece.path)
        ratio = audio_info(partner).rate / piece.rate
        start, frames, native = (round(ratio * n) for n in (piece.start, piece.frames, piece.rate))
        dry = load(replace(piece, path=partner, rate=native, start=start, frames=frames), rate)
        heard = load(piece, rate)[:1]
        pair = torch.cat([heard, align(heard, dry[:1], rate)])
        pair = excerpt(pair, round(seconds * rate), rate, rng, gap=0.5)
        pair = pair[:, None] * 0.05 / (rms(pair[:, None]) + 1e-9)
        sweeps = {name: resample(x[:1], native, rate) for name, (x, native) in self.sweeps.items()}
        return {"input": pair[0], "target": pair[1]} | sweeps


def dry_partner(path: Path) -> Path:
    parts = list(path.parts)
    parts[len(parts) - 1 - parts[::-1].index("reverberant")] = "dry"
    if not Path(*parts).is_file():
        raise FileError(path, f"has no dry version; put it at {Path(*parts)}")
    return Path(*parts)


@dataclass
class LabelledDecay(RoomScene):
    """A take, and as its target the T20 of each octave of its room."""

    drums: float = 0.15
    double_slope: float = 0.3

    def __call__(self, sources: Sources, seconds: float, rate: int, rng: random.Random) -> Item:
        taps = self.response(sources, rate, rng)
        if rng.random() < self.double_slope:
            room = simulate.SimulatedRoom.draw(rng, self.t60, (0, 12))
            slow, lead = room.response(rate, rng), round(2 * simulate.DIRECT_SECONDS * rate)
            slow[:, :lead] = 0
            length = max(slow.shape[-1], taps.shape[-1])
            taps = fit_length(taps, length) + fit_length(slow, length)
        draw = sources.beat if rng.random() < self.drums else sources.voice
        # The first second is dropped, so that the room is already ringing.
        heard = convolve(draw(seconds + 1, rate, rng), taps)[:, rate : rate + round(seconds * rate)]
        times = plain_decay_time(octave_bands(resample(taps[0], rate, RATE)), RATE, 20)
        return {"input": add_noise(heard, rate, rng.uniform(*self.snr_db), rng), "target": times}
