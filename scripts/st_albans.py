"""Print our third-octave values for St Albans Lady Chapel beside Aurora's and AARAE's."""

import argparse
from pathlib import Path

import numpy as np
from tabulate import tabulate

from ddsp_dereverb.acoustics import analyze_response
from ddsp_dereverb.io import read_audio

TOOLS = {"aurora": "Aurora", "aarae": "AARAE"}
UNITS = {"t30": "s", "t20": "s", "edt": "s", "c50": "dB"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds reference/stalbans_omni.wav and .csv")
    path = parser.parse_args().data / "reference" / "stalbans_omni.wav"
    if not (path.is_file() and path.with_suffix(".csv").is_file()):
        parser.error(f"{path} or its .csv is missing; give the data folder")
    published = np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)
    found = analyze_response(*read_audio(path), "third")
    bands = [found.bands_hz.index(hz) for hz in published["band_hz"]]

    headers, columns = ["Hz"], [[*(f"{hz:g}" for hz in published["band_hz"]), "Median distance"]]
    for name, unit in UNITS.items():
        ours, digits = found.values[name][-1, bands].numpy(), 1 if unit == "dB" else 2
        headers.append(f"**{name.upper()}** ({unit})")
        columns.append([*(f"**{value:.{digits}f}**" for value in ours), ""])
        for tool, label in TOOLS.items():
            theirs = published[f"{tool}_{name}"]
            distance = (
                f"{np.median(np.abs(ours - theirs)):.2f} dB"
                if unit == "dB"
                else f"{100 * np.median(np.abs(ours / theirs - 1)):.1f} %"
            )
            headers.append(label)
            columns.append([*(f"{value:.{digits}f}" for value in theirs), distance])
    print(tabulate(zip(*columns, strict=True), headers, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
