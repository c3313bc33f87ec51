"""The name, unit and precision with which each measured quantity is shown."""

import math
from typing import NamedTuple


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
    "decay_range": Quantity("Range", "dB", 0),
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
    "srmr": Quantity("SRMR"),
    "mos": Quantity("Predicted opinion", "MOS"),
    "si_sdr": Quantity("SI-SDR", "dB"),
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


def hertz_label(hz: float) -> str:
    return f"{hz / 1000:g}k" if hz >= 1000 else f"{hz:g}"
