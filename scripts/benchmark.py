"""Time the product beside its peers. Run it on an idle machine; it exits 1 if a bar is missed.

python scripts/benchmark.py [prediction] [chain] [ambisonic] [training]
"""

import functools
import random
import sys
import time
from collections.abc import Callable, Iterator

import scipy.signal
import torch
from nara_wpe import torch_wpe, wpe
from torch import Tensor

from ddsp_dereverb import Dereverb, Room, Separator
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.prediction import Prediction, remove_predictable
from ddsp_dereverb.dsp.stft import STFT
from ddsp_dereverb.pretrained import load_shipped
from ddsp_dereverb.simulation.rooms import SimulatedRoom, coloured_noise
from ddsp_dereverb.simulation.sounds import synthetic_voice
from ddsp_dereverb.training.config import build, build_partial, compose
from ddsp_dereverb.training.data import make_batches

RATE, SECONDS = 48_000, 60
SHAPES = ((65, 4, 2500, 20, 10), (257, 8, 1000, 10, 3), (257, 1, 2500, 30, 3))
# What is timed, its seconds, the peer's seconds, and the least ratio of the two.
Line = tuple[str, float, float, float]


def masking(room: Room | None = None) -> Dereverb:
    """The chain of `--weights dereverb`. `benchmark_commands.py` times the default."""
    return Dereverb(room, tuned=load_shipped("dereverb"))


def seconds(work: Callable[..., object], *arguments: object, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - started)
    return min(times)


def fastest_peer(by_bin: Tensor, taps: int, iterations: int, repeats: int) -> float:
    """nara_wpe's quickest path, in complex64 like ours. v6 holds all bins' history at once."""
    paths = [(wpe.wpe_v8, by_bin.numpy()), (torch_wpe.wpe_v8, by_bin)]
    if by_bin.numel() * taps < 2**27:
        paths += [(wpe.wpe_v6, by_bin.numpy()), (torch_wpe.wpe_v6, by_bin)]
    return min(seconds(path, data, taps, 2, iterations, repeats=repeats) for path, data in paths)


def peer_on_audio(audio: Tensor, taps: int) -> float:
    """The peer's time on a ready spectrum; ours includes the transforms."""
    return fastest_peer(STFT()(audio, RATE).transpose(0, 1).contiguous(), taps, 3, repeats=1)


def take(channels: int) -> tuple[Tensor, Tensor]:
    rng = random.Random(0)
    taps = SimulatedRoom().response(RATE, rng, channels)
    heard = convolve(synthetic_voice(SECONDS, RATE, rng), taps)[:, : SECONDS * RATE]
    return heard + 0.01 * heard.std() * coloured_noise(tuple(heard.shape), RATE, rng), taps


def matrix_multiply_peak() -> float:
    """Operations per second of a large float32 product, by the better of torch and NumPy."""
    matrix = torch.randn(3000, 3000)
    return 2 * 3000**3 / min(seconds(lambda m: m @ m, each) for each in (matrix, matrix.numpy()))


def prediction() -> Iterator[Line]:
    peak = matrix_multiply_peak()
    print(f"matrix-multiply peak: {peak / 1e9:.0f} GFLOP/s")
    for shape in SHAPES:
        bins, channels, frames, taps, iterations = shape
        by_bin = torch.randn(bins, channels, frames, dtype=torch.complex64)
        peer = fastest_peer(by_bin, taps, iterations, repeats=3)
        operations = 4 * bins * iterations * frames * ((taps + 1) * channels) ** 2
        for name, p, spatial, bar in (("WPE", 0.0, False, 2), ("MAR", 0.25, True, 1)):
            settings = Prediction(2, taps, p, iterations, tolerance=0, spatial=spatial)
            ours = seconds(remove_predictable, by_bin.transpose(0, 1), settings)
            yield f"{name} {shape}, {operations / ours / peak:.0%} of peak", ours, peer, bar


def chain() -> Iterator[Line]:
    audio, taps = take(1)
    room, peer = Room.from_response(taps, RATE), peer_on_audio(audio, 40)
    yield "mask network, with a profile", seconds(masking(room), audio, RATE, repeats=2), peer, 2
    yield "mask network, blind", seconds(masking(), audio, RATE, repeats=2), peer, 1
    yield "separator", seconds(Separator(), audio, RATE, repeats=2), peer, 1
    inverse = Dereverb(room, "inverse")
    response = room.calibration("complex", RATE, audio).response
    same_length = inverse.linear.division.taps(response, RATE)[0].numpy()
    peer = seconds(scipy.signal.oaconvolve, audio[0].numpy(), same_length, repeats=9)
    yield f"inverse, {len(same_length)} taps", seconds(inverse, audio, RATE, repeats=9), peer, 1


def ambisonic() -> Iterator[Line]:
    audio, _ = take(4)
    ours = seconds(masking(), audio, RATE, repeats=2)
    yield "mask network on four channels", ours, peer_on_audio(audio, 20), 3


def step_time(*overrides: str) -> float:
    """One optimiser step of an experiment, without mixing its data."""
    (config,) = compose("train", overrides)
    model, batch = build(config.model), make_batches(config.data, "train", 0, 1)[0]
    optimiser = build_partial(config.optimiser)(model.parameters())
    losses = [build(term.loss) for term in config.loss.values()]
    heard, target, rate = (batch.pop(key) for key in ("input", "target", "rate"))

    @torch.enable_grad()
    def step() -> None:
        estimate = model(heard, rate, **batch)
        sum(loss(estimate, target, rate) for loss in losses).backward()
        optimiser.step()

    return seconds(step, repeats=4)


def training() -> Iterator[Line]:
    runs = {"decay and epsilon": (["experiment=decay_8k"], 4)}
    runs |= {
        core: (["experiment=cores", f"model={core}"], 1) for core in ("cnn", "unet", "compact")
    }
    for name, (overrides, bar) in runs.items():
        low, high = (step_time(*overrides, f"data.rate={rate}") for rate in (8000, RATE))
        yield f"{name}, a step at 8 kHz beside one at 48 kHz", low, high, bar


def main() -> None:
    parts = {part.__name__: part for part in (prediction, chain, ambisonic, training)}
    show, missed = functools.partial(print, flush=True), False
    show(f"{torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in sys.argv[1:] or parts:
        with torch.no_grad():
            for label, ours, peer, bar in parts[name]():
                missed |= peer < bar * ours
                show(
                    f"{label}: {ours:.3f} s, peer {peer:.3f} s, {peer / ours:.2f} times (bar {bar})"
                )
    sys.exit(missed)


if __name__ == "__main__":
    main()
