"""What `estimate` says of a take's room."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.transmission import STI_BANDS_HZ, speech_transmission_index
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.levels import avoid_clipping
from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.estimation.responses import broadband_drr, expected_decay, short_response
from ddsp_dereverb.estimation.speech import fit_speech
from ddsp_dereverb.io.manifests import open_audio
from ddsp_dereverb.io.manifests.entry import Entry, said_of
from ddsp_dereverb.metrics.acoustic import STEP, as_decay, clarity, decay_time
from ddsp_dereverb.simulation.parametric import DB, ParametricRoom

# A file is heard in stretches of this length until one has an answer, but only in so many.
LISTENED_SECONDS, MOST_STRETCHES = 60, 10
HIGHEST_RATE, MOST_CHANNELS = 48_000, 8
# An octave has no figures if its speech is this far under its noise, or under the loudest octave.
LEAST_SNR_DB, LEAST_SHARE_DB = -3.0, -45.0
PER_OCTAVE = ("t60", "c50", "noise_floor")
OVERALL = ("drr", "sti", "sti_in_noise", "speech_level", "noise_level")


@dataclass
class Estimate:
    """A take's `room`, or the `reason` why it has none. What is unknown in `figures` is NaN."""

    rate: int
    figures: dict[str, Any]
    room: ParametricRoom | None = None
    reason: Message | None = None
    notes: list[Message] = field(default_factory=list)
    name: str = ""

    def record(self) -> dict[str, Any]:
        return self.figures | {"reason": self.reason}

    def csv_rows(self) -> list[dict[str, Any]]:
        """One for each octave."""
        overall = {key: self.figures[key] for key in OVERALL} | {"reason": self.reason}
        octaves = zip(*(self.figures[key] for key in ("bands_hz", *PER_OCTAVE)), strict=True)
        keys = ("band_hz", *PER_OCTAVE)
        return [{"file": self.name} | dict(zip(keys, x, strict=True)) | overall for x in octaves]

    def response(self, form: str = "mono") -> Tensor:
        """`(channel, time)` taps at the take's rate, for a convolution reverb."""
        assert self.room is not None
        return avoid_clipping(short_response(self.room.but(form=form), self.rate))


def octaves_at(rate: int) -> tuple[int, ...]:
    return tuple(round(hz) for hz in STI_BANDS_HZ if hz <= max(0.4 * rate, 4000))


@torch.no_grad()
def described(room: ParametricRoom, rate: int, notes: list[Message]) -> Estimate:
    bands, hz = octaves_at(rate), torch.tensor(STI_BANDS_HZ, dtype=torch.float32)
    curve = as_decay(expected_decay(room, rate, bands, round(room.seconds / STEP)))
    speech_db, noise_db = torch.tensor(room.speech_db), room.logarithms().noise / DB
    speech, noise = over_log_frequency(torch.stack([speech_db, noise_db]), room.points_hz, hz)
    unheard = (speech < noise + LEAST_SNR_DB) | (speech < speech.max() + LEAST_SHARE_DB)
    if missing := [f"{band}" for band, lost in zip(bands, unheard, strict=False) if lost]:
        cause = f"there is too little speech at {', '.join(missing)} Hz to measure the room there"
        notes = [*notes, Message("bands_unheard", cause)]
    taps, unheard = short_response(room, rate)[0], unheard[: len(bands)]
    # T20 needs two points of the curve. A take that is its own dry sound has none.
    unfitted = ((curve < -5) & (curve > -25)).sum(-1) < 2
    if (unfitted & ~unheard).any():
        notes = [*notes, Message("too_dry", "some octaves have too little reverberation for a T60")]
    snr_db = (speech - noise)[torch.arange(len(hz)).clamp(max=len(bands) - 1)]
    figures = {
        "bands_hz": list(bands),
        "t60": decay_time(curve).masked_fill(unheard | unfitted, math.nan).tolist(),
        "c50": clarity(curve).masked_fill(unheard, math.nan).tolist(),
        "noise_floor": noise[: len(bands)].tolist(),
        "drr": float(broadband_drr(room, rate)),
        "sti": float(speech_transmission_index(taps, rate)),
        "sti_in_noise": float(speech_transmission_index(taps, rate, snr_db)),
        "speech_level": whole_level(speech_db),
        "noise_level": whole_level(noise_db),
    }
    return Estimate(rate, figures, room, notes=notes)


def whole_level(octave_db: Tensor) -> float:
    """From levels per octave at points half an octave apart."""
    return float(((DB * octave_db).logsumexp(-1) - math.log(2)) / DB)


def estimate_room(take: Tensor, rate: int, dry: Tensor | None = None) -> Estimate:
    """`ParametricRoom.from_speech` of one `(channel, time)` take, with its figures."""
    try:
        room, (notes,) = fit_speech(take, rate, dry)
    except InputError as error:
        if error.code in ("bad_shape", "bad_rate", "not_finite"):
            raise
        bands = list(octaves_at(rate))
        unknown = {key: [math.nan] * len(bands) for key in PER_OCTAVE}
        figures = {"bands_hz": bands} | unknown | dict.fromkeys(OVERALL, math.nan)
        return Estimate(rate, figures, reason=error.message)
    return described(room.cpu().requires_grad_(False), rate, notes)


def read_stretch(source: Path | Entry, index: int, rate: int | None) -> tuple[Tensor, int, bool]:
    """A numbered stretch of a file, its rate, and whether the file goes on after it."""
    with open_audio(source) as reader:
        own, frames = reader.info.rate, LISTENED_SECONDS * reader.info.rate
        samples = reader.stretch(index * frames, frames + own, MOST_CHANNELS)
    for warning in reader.warnings:
        warn(said_of(source, warning))
    rate = rate or min(own, HIGHEST_RATE)
    audio = torch.from_numpy(samples.T)
    return resample(audio, own, rate) if len(samples) else audio, rate, len(samples) == frames + own


def estimate_file(
    source: Path | Entry, dry: Path | None = None, device: torch.device | str = "cpu"
) -> Estimate:
    """`estimate_room` on the first minute of a file that has an answer."""
    failed = []
    for index in range(1 if dry else MOST_STRETCHES):
        take, rate, goes_on = read_stretch(source, index, None)
        said = read_stretch(dry, index, rate)[0].to(device) if dry else None
        found = estimate_room(take.to(device), rate, said)
        found.name = str(source)
        if not found.reason and (index or goes_on):
            cause = f"the room is that of minute {index + 1}, and the rest was not used"
            found.notes.append(Message("part_heard", cause))
        if not found.reason:
            return found
        failed.append(found)
        if not goes_on:
            return failed[0]
    cause = f"only the first {len(failed) * LISTENED_SECONDS} s were listened to"
    failed[0].notes.append(Message("part_heard", cause))
    return failed[0]
