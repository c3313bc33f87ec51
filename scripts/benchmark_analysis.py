"""Time a third-octave analysis beside pyrato's, on one thread. Exits 1 if not twice as fast."""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pyfar
import pyrato
import torch

from ddsp_dereverb.acoustics import analyze_response
from ddsp_dereverb.dsp.bands import band_centres

RATE, SECONDS, T60 = 48_000, 4, 1.5
CENTRES = band_centres(RATE, 3)


def ours(response: np.ndarray) -> np.ndarray:
    """Every parameter, of which T30 is returned."""
    return (
        analyze_response(torch.from_numpy(response)[None], RATE, "third").values["t30"][0].numpy()
    )


def theirs(response: np.ndarray) -> np.ndarray:
    """Filters of the same order, Lundeby's curve, and the parameters that both tools have."""
    bands = pyfar.dsp.filter.fractional_octave_bands(
        pyfar.Signal(response, RATE), 3, frequency_range=(CENTRES[0], CENTRES[-1]), order=4
    )
    times = []
    for index, centre in enumerate(CENTRES):
        curve = pyrato.edc.energy_decay_curve_lundeby(bands[index], smoothing_parameter=centre)
        fit = pyrato.parameters.reverberation_time_linear_regression
        times.append([fit(curve, name) for name in ("T30", "T20", "EDT")][0])  # noqa: RUF015
        pyrato.parameters.clarity(curve, 50)
        pyrato.parameters.clarity(curve, 80)
        pyrato.parameters.definition(curve, 50)
    return np.ravel(times)


def best_time(analyse: Callable[[np.ndarray], np.ndarray], response: np.ndarray) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        analyse(response)
        times.append(time.process_time() - start)
    return min(times)


def main() -> int:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    tail, floor = np.random.default_rng(0).standard_normal((2, SECONDS * RATE))
    response = tail * 10 ** (-3 * np.arange(len(tail)) / RATE / T60) + 3e-4 * floor
    response = response.astype(np.float32)
    difference = np.nanmedian(np.abs(ours(response) / theirs(response) - 1))
    mine, peer = best_time(ours, response), best_time(theirs, response)
    print(f"{len(CENTRES)} third-octave bands of {SECONDS} s at {RATE} Hz, CPU time on one thread")
    print(f"ddsp-dereverb  {mine:.3f} s\npyrato         {peer:.3f} s")
    print(f"{peer / mine:.1f} times as fast; T30 differs by a median of {100 * difference:.2f} %")
    return int(peer < 2 * mine)


if __name__ == "__main__":
    sys.exit(main())
