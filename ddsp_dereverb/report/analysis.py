"""The impulse response that a file holds or stands for, and its ISO 3382 parameters."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ddsp_dereverb import from_files
from ddsp_dereverb.acoustics.distortion import without_spoilt_fits
from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.kinds import identify_sound, no_response
from ddsp_dereverb.acoustics.parameters import Burst, analyze_interrupted, analyze_response
from ddsp_dereverb.acoustics.response import Measurement, response_from_sweep
from ddsp_dereverb.acoustics.survey import POOR_FIT, one_t60, rung_of, without_cut_decays
from ddsp_dereverb.dereverb.room import Room, judge, recording_faults
from ddsp_dereverb.dsp.sweeps import exponential_sweep
from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.io.saved import load_room
from ddsp_dereverb.report.tables import PARAMETERS, Quantity, Table, join_reasons


class Loaded(NamedTuple):
    """A `(channel, time)` response, and what limits the values that can be read from it.

    With `bursts` it is no response, but the recording of noise that they are in. `notes`
    say what is doubtful about it, or what it is in place of a response.
    """

    response: Tensor
    rate: int
    spill_db: float = -math.inf
    bursts: tuple[Burst, ...] = ()
    notes: tuple[Message, ...] = ()
    has_decay: bool = True


def load_measured(
    path: Path,
    sweep: Path | None = None,
    inverse: Path | None = None,
    sweep_range: tuple[float, float, float] | None = None,
    measurement: int | None = None,
) -> Loaded:
    """Each of its `notes` is also an `AudioWarning`.

    `path` is a `.room` profile, a response, or the recording of a sweep. That sweep is given as a
    file, by its inverse filter, or by its start and end in hertz and its duration in seconds.
    """
    if from_files.is_profile(path):
        if measurement not in (None, 1):
            cause = "a profile holds one measurement"
            raise InputError("one_measurement", cause, "leave `measurement` out")
        loaded = of_room(load_room(path))
    elif sweep_range:
        recorded, rate = from_files.read_sweep_recording(path)
        played = exponential_sweep(rate, sweep_range[2], *sweep_range[:2])
        loaded = of_sweep(response_from_sweep(recorded, played, rate))
    elif sweep or inverse:
        loaded = of_sweep(from_files.measure_file(path, sweep, inverse))
    else:
        loaded = of_decay(*from_files.read_response_file(path, measurement))
    for note in loaded.notes:
        warn(note.about(path))
    return loaded


def of_room(room: Room) -> Loaded:
    return Loaded(room.response, room.rate, room.spill_db, notes=judge(room).causes)


def of_sweep(found: Measurement) -> Loaded:
    return Loaded(found.response, found.rate, found.spill_db, notes=recording_faults(found))


def of_decay(audio: Tensor, rate: int) -> Loaded:
    kind, decay, _ = identify_sound(audio, rate)
    if decay is None:
        return Loaded(audio, rate, notes=(no_response(kind),), has_decay=False)
    return Loaded(decay.audio, rate, bursts=decay.bursts, notes=decay.notes)


class Analysis:
    """A response with its parameters. `settings` are those of `analyze_response`."""

    def __init__(self, name: str, loaded: Loaded, **settings: Any) -> None:
        response, rate, bursts = loaded.response.detach().cpu(), loaded.rate, loaded.bursts
        if not loaded.has_decay:
            found = analyze_response(response[:, : rate // 5], rate, **settings)
            for key in found.values:
                found = found.withheld(key, Fault.NO_RESPONSE)
        elif bursts:
            found = analyze_interrupted(response, rate, bursts, **settings)
            response = response[:, bursts[0].end : bursts[0].stop]
        else:
            found = analyze_response(response, rate, **settings)
            found = without_spoilt_fits(found, loaded.spill_db)
            found = without_cut_decays(found, rung_of(loaded.notes), response.shape[-1] / rate)
        self.name, self.settings, self.parameters = name, settings, found
        self.notes, self.has_decay = loaded.notes, loaded.has_decay
        self.response, self.rate = response, rate
        count, seconds = len(response), response.shape[-1] / rate
        self.channels, bands = range(count), range(len(found.bands_hz))
        self.details = f"{rate} Hz, {count} channel{'s' * (count > 1)}, {seconds:.2f} s of response"
        self.bands = [*bands, None]  # which stands for broadband
        self.shown = [key for key in PARAMETERS if count == 2 or "iacc" not in key]
        self.loudest = int(response.square().sum(-1).argmax())
        self.t60 = one_t60(found, self.loudest, bands, loaded.spill_db)  # by the rule of a profile

    def values(self, channel: int, band: int | None) -> dict[str, float]:
        found, row = self.parameters, channel if band is None else (channel, band)
        source = found.broadband if band is None else found.values
        return {key: float(source[key][row]) for key in found.values}

    def band_name(self, band: int | None) -> str:
        return "broadband" if band is None else f"{self.parameters.bands_hz[band]:g}"

    def reasons(self, channel: int, band: int | None) -> dict[str, str]:
        found = {key: self.parameters.reason(key, channel, band) for key in PARAMETERS}
        return {key: reason for key, reason in found.items() if reason}

    def record(self) -> dict[str, Any]:
        """What `analyze --json` prints."""
        return {
            "rate": self.rate,
            "seconds": self.response.shape[-1] / self.rate,
            "t60": self.t60,
            "settings": self.settings,
            "bands_hz": self.parameters.bands_hz,
            "channels": [self.channel_record(channel) for channel in self.channels],
        }

    def channel_record(self, channel: int) -> dict[str, Any]:
        *per_band, broadband = (self.reasons(channel, band) for band in self.bands)
        reasons = {key: [each.get(key) for each in per_band] for key in PARAMETERS}
        return {
            **{key: value[channel].tolist() for key, value in self.parameters.values.items()},
            "reasons": {key: found for key, found in reasons.items() if any(found)},
            "broadband": self.values(channel, None) | {"reasons": broadband},
        }

    def csv_rows(self) -> list[dict[str, Any]]:
        return [
            {
                "file": self.name,
                "channel": channel + 1,
                "band_hz": self.band_name(band),
                **self.values(channel, band),
                "reasons": "; ".join(join_reasons(self.reasons(channel, band))),
            }
            for channel in self.channels
            for band in self.bands
        ]

    def titled_rows(self) -> list[dict[str, Any]]:
        """For a CSV with the titles and units of `table`, unrounded and with each fit's r²."""
        columns = {key: PARAMETERS[key] for key in self.shown}
        fitted = [key for key in self.shown if f"{key}_r2" in self.parameters.values]
        columns |= {f"{key}_r2": Quantity(f"{PARAMETERS[key].label} r²") for key in fitted}
        return [
            {
                "File": row["file"],
                "Channel": row["channel"],
                "Band (Hz)": row["band_hz"],
                **{each.title: row[key] * each.scale for key, each in columns.items()},
                "Reasons": row["reasons"],
            }
            for row in self.csv_rows()
        ]

    def table(self, channel: int) -> Table:
        """A row for each band. An asterisk follows a decay time that fits poorly."""
        rows = []
        for band in self.bands:
            found = self.values(channel, band)
            poor = {key: found.get(f"{key}_r2", 1) < POOR_FIT for key in self.shown}
            cells = (PARAMETERS[key].show(found[key]) + "*" * poor[key] for key in self.shown)
            rows.append([self.band_name(band), *cells])
        notes = self.missing(channel)
        if any(text.endswith("*") for row in rows for text in row):
            notes.append(f"* The curve is not straight here (r² under {POOR_FIT}).")
        return Table(["Band (Hz)", *(PARAMETERS[key].title for key in self.shown)], rows, notes)

    def missing(self, channel: int) -> list[str]:
        """Why values are missing, with the bands that share a reason on one line."""
        bands: dict[str, list[str]] = {}
        for band in self.bands:
            reasons = self.reasons(channel, band)
            labelled = {PARAMETERS[key].label: reasons.get(key) for key in self.shown}
            for line in join_reasons(labelled):
                bands.setdefault(line, []).append(self.band_name(band) + " Hz" * (band is not None))
        return [
            f"{line} ({'all bands' if len(names) == len(self.bands) else ', '.join(names)})."
            for line, names in bands.items()
        ]
