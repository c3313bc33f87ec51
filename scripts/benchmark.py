"""Time the product beside its peers. Run it on an idle machine; it exits 1 if a bar is missed.

python scripts/benchmark.py [inverse] [training]

`benchmark_commands.py` times whole commands and WPE, and `first_gpu.py` each stage on a GPU.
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

from ddsp_dereverb import Dereverb, Room
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.simulation.rooms import SimulatedRoom, coloured_noise
from ddsp_dereverb.simulation.sounds import synthetic_voice
from ddsp_dereverb.training.config import build, build_partial, compose
from ddsp_dereverb.training.data import make_batches

RATE, SECONDS = 48_000, 60
SHAPES = ((65, 4, 2500, 20, 10), (257, 8, 1000, 10, 3), (257, 1, 2500, 30, 3))
# What is timed, its seconds, the peer's seconds, and the least ratio of the two.
Line = tuple[str, float, float, float]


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


def take(channels: int) -> tuple[Tensor, Tensor]:
    rng = random.Random(0)
    taps = SimulatedRoom().response(RATE, rng, channels)
    heard = convolve(synthetic_voice(SECONDS, RATE, rng), taps)[:, : SECONDS * RATE]
    return heard + 0.01 * heard.std() * coloured_noise(tuple(heard.shape), RATE, rng), taps


def inverse() -> Iterator[Line]:
    audio, taps = take(1)
    room = Room.from_response(taps, RATE)
    model, response = Dereverb(room, "inverse"), room.calibration("complex", RATE, audio).response
    same_length = model.linear.division.taps(response, RATE)[0].numpy()
    peer = seconds(scipy.signal.oaconvolve, audio[0].numpy(), same_length, repeats=9)
    yield f"inverse, {len(same_length)} taps", seconds(model, audio, RATE, repeats=9), peer, 1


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
    parts = {part.__name__: part for part in (inverse, training)}
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(__doc__)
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
