"""Measured quantities in tables for people, and in CSV for spreadsheets."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

FORMULA_STARTS = ("=", "+", "-", "@")


class Quantity(NamedTuple):
    label: str
    unit: str = ""
    digits: int = 2
    scale: float = 1  # from the unit of JSON and CSV to `unit`

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def show(self, value: float, sign: str = "") -> str:
        return f"{value * self.scale:{sign}z.{self.digits}f}" if math.isfinite(value) else "-"


PARAMETERS = {
    "edt": Quantity("EDT", "s"),
    "t10": Quantity("T10", "s"),
    "t20": Quantity("T20", "s"),
    "t30": Quantity("T30", "s"),
    "c50": Quantity("C50", "dB", 1),
    "c80": Quantity("C80", "dB", 1),
    "d50": Quantity("D50", "%", 0, 100),
    "ts": Quantity("Ts", "ms", 0, 1000),
    "drr": Quantity("DRR", "dB", 1),
    "tt": Quantity("Tt", "s"),
    "edtt": Quantity("EDTt", "s"),
    "iacc_early": Quantity("IACC early"),
    "iacc_late": Quantity("IACC late"),
    "sti": Quantity("STI"),
    "decay_range": Quantity("Range", "dB", 0),
}

MEANINGS = {
    "edt": "Early decay time: how long the room seems to ring, from the first 10 dB of its decay.",
    "t10": "The time for sound to fall by 60 dB, judged from 10 dB of decay. For noisy takes.",
    "t20": "The reverberation time, judged from 20 dB of decay. Under 0.4 s suits a microphone.",
    "t30": "The reverberation time, judged from 30 dB of decay. The most exact of the three.",
    "c50": "Clarity of speech: the first 50 ms against the rest. Above 2 dB, words are distinct.",
    "c80": "Clarity of music: the first 80 ms against the rest. Concert halls lie near 0 dB.",
    "d50": "Definition: the share of the sound that arrives in the first 50 ms.",
    "ts": "Centre time: the mean delay of the sound. The shorter, the clearer.",
    "drr": "Direct sound against reverberation. Below 0 dB, the microphone hears mostly room.",
    "tt": "The time by which 99 % of the sound has arrived.",
    "edtt": "The decay time, judged from the start up to Tt.",
    "iacc_early": "How alike the two ears hear the first 80 ms. The lower, the wider the source.",
    "iacc_late": "How alike the two ears hear the rest. The lower, the more the room surrounds.",
    "sti": "Speech transmission index, in the broadband row. Over 0.6 is good, under 0.45 poor.",
    "decay_range": "How far the decay stands above the noise. T20 needs 35 dB, and T30 45 dB.",
}

SCORES = {
    "min_sample": Quantity("Lowest sample", "", 4),
    "max_sample": Quantity("Highest sample", "", 4),
    "peak": Quantity("Peak", "dBFS"),
    "dc_offset": Quantity("DC offset", "dBFS", 1),
    "rms": Quantity("RMS", "dBFS"),
    "min_rms": Quantity("Lowest RMS", "dBFS"),
    "max_rms": Quantity("Highest RMS", "dBFS"),
    "pitch": Quantity("Dominant pitch", "Hz", 1),
    "lpa": Quantity("LPA", "dB"),
    "recolouring": Quantity("Colouring against the original", "dB"),
    "srmr": Quantity("SRMR"),
    "mos": Quantity("Predicted opinion", "MOS"),
    "si_sdr": Quantity("SI-SDR", "dB"),
    "colouring": Quantity("Colouring", "dB"),
    "stoi": Quantity("STOI", "", 3),
    "estoi": Quantity("ESTOI", "", 3),
    "pesq": Quantity("PESQ", "MOS-LQO"),
    "loudness": Quantity("Loudness", "sone"),
    "sharpness": Quantity("Sharpness", "acum"),
    "roughness": Quantity("Roughness", "asper", 3),
    "t60": Quantity("Response T60", "s", 3),
    "d50": Quantity("Response D50", "%", 1, 100),
    "drr": Quantity("Response DRR", "dB", 1),
}


def explained(key: str) -> str:
    return f"{PARAMETERS[key].label}. {MEANINGS[key]}"


class Table(NamedTuple):
    """Cells as they are shown, and notes on those that are missing or doubtful."""

    headers: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()


def printable(text: object) -> str:
    """File names can hold bytes that are not text, which UTF-8 output would refuse."""
    return str(text).encode(errors="replace").decode()


def csv_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    # A spreadsheet would run such text as a formula; after an apostrophe it stays text.
    risky = value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))
    return printable(f"'{value}" if risky else value)


def to_csv(rows: Iterable[Mapping[str, Any]]) -> str:
    """One line per row, with a column for every key that any row has."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    # Quoting keeps a name whole where spreadsheets split at semicolons or tabs as well.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([columns, *([csv_cell(row.get(key)) for key in columns] for row in rows)])
    return text.getvalue()


def join_reasons(reasons: Mapping[str, str | None]) -> list[str]:
    """One "name, name: reason" for each distinct reason."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        if reason:
            names.setdefault(reason, []).append(name)
    return [f"{', '.join(group)}: {reason}" for reason, group in names.items()]
