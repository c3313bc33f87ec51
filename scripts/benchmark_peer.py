"""The processes that `benchmark_commands.py` times beside ours.

python scripts/benchmark_peer.py IN.wav OUT.wav TAPS    # nara_wpe from file to file
python scripts/benchmark_peer.py core SCALE REPEATS     # prints: shape; our seconds; the peer's
"""

import sys


def file_to_file(source: str, target: str, taps: int) -> None:
    """In complex64 with 32 ms frames 8 ms apart, like ours. NumPy spares it the import of torch."""
    import numpy as np
    import soundfile
    from nara_wpe.utils import istft, stft
    from nara_wpe.wpe import wpe_v8

    audio, rate = soundfile.read(source, dtype="float32", always_2d=True)
    sizes = {"size": round(0.032 * rate), "shift": round(0.008 * rate)}
    by_bin = np.ascontiguousarray(stft(audio.T, **sizes).transpose(2, 0, 1), np.complex64)
    dry = istft(wpe_v8(by_bin, taps, 2, 3).transpose(1, 2, 0), **sizes)
    soundfile.write(target, dry.T[: len(audio)], rate, "PCM_24")


def core(scale: float, repeats: int) -> None:
    """Each side's best time. `scale` thins out the bins."""
    import torch
    from benchmark import SHAPES, fastest_peer, seconds

    from ddsp_dereverb.dsp.prediction import Prediction, remove_predictable

    for shape in SHAPES:
        bins, channels, frames, taps, iterations = shape
        by_bin = torch.randn(max(round(scale * bins), 1), channels, frames, dtype=torch.complex64)
        settings = Prediction(2, taps, 0.0, iterations, tolerance=0, spatial=False)
        ours = seconds(remove_predictable, by_bin.transpose(0, 1), settings, repeats=repeats)
        print(shape, ours, fastest_peer(by_bin, taps, iterations, repeats), sep=";")


if __name__ == "__main__":
    first, second, third = sys.argv[1:]
    if first == "core":
        core(float(second), int(third))
    else:
        file_to_file(first, second, int(third))
