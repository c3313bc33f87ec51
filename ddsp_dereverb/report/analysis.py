"""The analysis of one file, as JSON, CSV rows and a table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ddsp_dereverb.acoustics.coverage import rung_of, without_cut_decays
from ddsp_dereverb.acoustics.distortion import without_spoilt_fits
from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.interrupted import Burst, analyze_interrupted
from ddsp_dereverb.acoustics.parameters import RoomParameters, analyze_response
from ddsp_dereverb.acoustics.survey import POOR_FIT, one_t60
from ddsp_dereverb.report.quantities import PARAMETERS, Quantity
from ddsp_dereverb.report.tables import Table, join_reasons


@dataclass(frozen=True)
class Analysis:
    name: str
    response: Tensor
    rate: int
    parameters: RoomParameters
    settings: dict[str, Any]
    notes: Sequence[str] = ()
    has_decay: bool = True
    t60: float = math.nan  # of the loudest channel, by the rule of a profile

    @classmethod
    def of(
        cls,
        name: str,
        response: Tensor,
        rate: int,
        spill_db: float = -math.inf,
        bursts: Sequence[Burst] = (),
        notes: Sequence[str] = (),
        has_decay: bool = True,
        **settings: Any,
    ) -> "Analysis":
        """Of the fields of a `Loaded`. `settings` are those of `analyze_response`."""
        response = response.detach().cpu()
        if not has_decay:
            found = analyze_response(response[:, : rate // 5], rate, **settings)
            for key in found.values:
                found = found.withheld(key, Fault.NO_RESPONSE)
        elif bursts:
            found = analyze_interrupted(response, rate, bursts, **settings)
            response = response[:, bursts[0].end : bursts[0].stop]
        else:
            found = without_spoilt_fits(analyze_response(response, rate, **settings), spill_db)
            found = without_cut_decays(found, rung_of(notes), response.shape[-1] / rate)
        loudest = int(response.square().sum(-1).argmax())
        t60 = one_t60(found, loudest, range(len(found.bands_hz)), spill_db)
        return cls(name, response, rate, found, settings, notes, has_decay, t60)

    @property
    def channels(self) -> range:
        return range(len(self.response))

    @property
    def bands(self) -> list[int | None]:
        """The index of each band, then None for broadband."""
        return [*range(len(self.parameters.bands_hz)), None]

    @property
    def shown(self) -> list[str]:
        """The parameters that make sense for this many channels."""
        return [key for key in PARAMETERS if len(self.channels) == 2 or "iacc" not in key]

    @property
    def details(self) -> str:
        count, seconds = len(self.channels), self.response.shape[-1] / self.rate
        return f"{self.rate} Hz, {count} channel{'s' * (count > 1)}, {seconds:.2f} s of response"

    def value(self, key: str, channel: int, band: int | None) -> float:
        if band is None:
            return float(self.parameters.broadband[key][channel])
        return float(self.parameters.values[key][channel, band])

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
        values = self.parameters.values
        return {
            **{key: value[channel].tolist() for key, value in values.items()},
            "reasons": {
                key: [reasons.get(key) for reasons in per_band]
                for key in PARAMETERS
                if any(key in reasons for reasons in per_band)
            },
            "broadband": {
                **{key: self.value(key, channel, None) for key in values},
                "reasons": broadband,
            },
        }

    def csv_rows(self) -> list[dict[str, Any]]:
        return [
            {
                "file": self.name,
                "channel": channel + 1,
                "band_hz": self.band_name(band),
                **{key: self.value(key, channel, band) for key in self.parameters.values},
                "reasons": "; ".join(join_reasons(self.reasons(channel, band))),
            }
            for channel in self.channels
            for band in self.bands
        ]

    def titled_rows(self) -> list[dict[str, Any]]:
        """For a CSV with the titles and units of `table`, unrounded and with each fit's r²."""
        fits = {
            f"{key}_r2": Quantity(f"{PARAMETERS[key].label} r²")
            for key in self.shown
            if f"{key}_r2" in self.parameters.values
        }
        columns = {key: PARAMETERS[key] for key in self.shown} | fits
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

        def cell(key: str, band: int | None) -> str:
            fitted = f"{key}_r2" in self.parameters.values
            poor = fitted and self.value(f"{key}_r2", channel, band) < POOR_FIT
            return PARAMETERS[key].show(self.value(key, channel, band)) + "*" * poor

        rows = [[self.band_name(b), *(cell(key, b) for key in self.shown)] for b in self.bands]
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
