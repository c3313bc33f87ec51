"""The parts of `first_gpu.py`, which runs each in a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import ddsp_dereverb as toolkit
from ddsp_dereverb.batches import agreement
from ddsp_dereverb.batches.devices import choose_device, has_bfloat16, precision
from ddsp_dereverb.batches.selftest import CASES, Case, peak_mb, reset_peak, trials
from ddsp_dereverb.dsp.prediction import Prediction, remove_predictable
from ddsp_dereverb.errors import is_out_of_memory

RATE = 16_000
# Delay, taps and iterations, for us and for nara_wpe alike.
WPE = Prediction(delay=2, taps=10, p=0, iterations=3, tolerance=0, spatial=False)
Row = dict[str, Any]
# From `(batch, channel, time)` audio on the device to the work that is timed.
Preparation = Callable[[Tensor], Callable[[], object]]


def label(case: Case) -> str:
    return f"{case.method}{' with a profile' * case.profile}, {case.channels} ch"


def outcome(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and "ddsp_dereverb" not in f"{error.name}":
        return f"skipped: needs {str(error.name).partition('.')[0]}"
    if isinstance(error, subprocess.TimeoutExpired):
        return "stopped: its time was over"
    return "too large" if is_out_of_memory(error) else f"fails: {agreement.first_line(error)}"


@cache
def take(channels: int, seconds: float, seed: int = 0) -> Tensor:
    return agreement.made_up_take(agreement.made_up_response(channels, RATE), seconds, RATE, seed)


@dataclass
class Bench:
    """Each public method is a part. No new work is started after the `deadline`."""

    device: torch.device
    small: bool
    deadline: float

    def __post_init__(self) -> None:
        self.seconds, self.sizes = (2.0, (1, 2)) if self.small else (8.0, (1, 16, 128))
        self.precisions = [False] + [True] * (has_bfloat16(self.device) and not self.small)

    def _timed(self, work: Callable[[], object]) -> float:
        """Mean seconds of a call. The first plans its FFTs and kernels, and is left out."""

        def now() -> float:
            if self.device.type != "cpu":
                torch.accelerator.synchronize(self.device)
            return time.perf_counter()

        if not self.small:
            work()
        started, calls = now(), 0
        while not calls or (not self.small and calls < 10 and now() < started + 0.3):
            work()
            calls += 1
        return (now() - started) / calls

    def _row(self, what: str, batch: int | None, measure: Callable[[], Row]) -> Row:
        row: Row = {"what": what, "batch": batch}
        if time.time() > self.deadline:
            return row | {"result": "skipped: no time left"}
        reset_peak(self.device)
        try:
            row |= measure()
        except Exception as error:
            return row | {"result": outcome(error)}
        return {"peak_mb": peak_mb(self.device)} | row

    def _by_batch(self, what: str, channels: int, prepare: Preparation) -> Iterator[Row]:
        @torch.inference_mode()
        def measure(size: int) -> Row:
            audio = take(channels, self.seconds).to(self.device).repeat(size, 1, 1)
            seconds = self._timed(prepare(audio))
            return {"result": f"{1000 * seconds:.1f} ms", "speed": size * self.seconds / seconds}

        for size in self.sizes:
            yield (row := self._row(what, size, partial(measure, size)))
            if "speed" not in row:
                return

    def machine(self) -> Iterator[Row]:
        is_cuda = self.device.type == "cuda"
        name = torch.cuda.get_device_name(self.device) if is_cuda else self.device.type
        threads, clips = torch.get_num_threads(), f"clips of {self.seconds:g} s at {RATE} Hz"
        yield {"what": name, "result": f"torch {torch.__version__}, {threads} threads, {clips}"}

    def methods(self) -> Iterator[Row]:
        """Whole modules on audio that is on the device already."""

        @cache
        def model(case: Case) -> nn.Module:
            return case.model(RATE).to(self.device).eval()

        def prepare(case: Case, half: bool, audio: Tensor) -> Callable[[], object]:
            ready = model(case)

            def work() -> object:
                with precision(self.device, half):
                    return ready(audio, RATE)

            return work

        for case in CASES:
            for half in self.precisions if case == CASES[0] else [False]:
                what = label(case) + ", bfloat16" * half
                yield from self._by_batch(what, case.channels, partial(prepare, case, half))

    def selftest(self) -> Iterator[Row]:
        rate, seconds = (8000, 1.5) if self.small else (48_000, 4.0)

        def measure(case: Case, half: bool) -> Row:
            (trial,) = trials(case, self.device, [2], rate, seconds, half)
            figures = {"sound": trial.agreement_db, "gradients": trial.gradient_db}
            found = ", ".join(f"{k} {x:.0f} dB" for k, x in figures.items() if x is not None)
            return {"result": f"{trial.status}: {trial.error or found}", "peak_mb": trial.peak_mb}

        for case in CASES:
            for half in self.precisions if case == CASES[0] else [False]:
                what = f"{label(case)}, {rate} Hz" + ", bfloat16" * half
                yield self._row(what, 2, partial(measure, case, half))

    def stages(self) -> Iterator[Row]:
        chain, stft = toolkit.default_chain().to(self.device), toolkit.STFT()
        room = toolkit.Room.from_response(agreement.made_up_response(1, RATE), RATE)
        known = room.calibration("complex", RATE, torch.zeros(1, device=self.device))
        ciba = toolkit.DecayedDeconvolution().to(self.device)

        def calling(module: nn.Module, *rest: object) -> Preparation:
            return lambda audio: partial(module.to(self.device), audio, *rest)

        def nara(audio: Tensor) -> Callable[[], object]:
            by_bin = stft(audio, RATE).transpose(1, 2).flatten(0, 1).contiguous()
            wpe = import_module("nara_wpe.torch_wpe").wpe_v6
            return partial(wpe, by_bin, WPE.taps, WPE.delay, WPE.iterations)

        stages: dict[str, tuple[int, Preparation]] = {
            "WPE": (4, lambda x: partial(remove_predictable, stft(x, RATE), WPE)),
            "WPE by nara_wpe's torch path": (4, nara),
            "MAR": (4, calling(toolkit.MAR(), RATE)),
            "STFT and back": (1, lambda x: lambda: stft.inverse(stft(x, RATE), RATE, x.shape[-1])),
            "BinT60": (1, calling(toolkit.BinT60(), RATE)),
            "DecayMatrix": (1, calling(ciba.decay_matrix, known.ratio, RATE)),
            "SpectralDivision": (1, calling(ciba.division, known.response, RATE)),
            "DecayedDeconvolution": (1, lambda x: partial(ciba, x, RATE, x.roll(5, -1), x)),
            "GradedInverse": (1, calling(chain.inverse, known, RATE)),
            "GatedPrediction": (1, calling(chain.prediction, RATE)),
            "RestorationNetwork": (1, calling(chain.network, RATE)),
            "MusicNetwork": (1, calling(chain.music, RATE)),
            "ParametricRoom": (1, lambda x: calling(toolkit.ParametricRoom(), RATE)(x)),
        }
        for name, (channels, prepare) in stages.items():
            yield from self._by_batch(f"{name}, {channels} ch", channels, prepare)

    def files(self) -> Iterator[Row]:
        count = 4 if self.small else 600

        def measure() -> Row:
            from ddsp_dereverb.batches import BatchOptions, dereverb_files
            from ddsp_dereverb.io import write_audio

            model, options = toolkit.Dereverb(), BatchOptions(device=str(self.device))
            lengths = [round(self.seconds * RATE * (1 - 0.75 * n / count)) for n in range(count)]
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "in").mkdir()
                for index, length in enumerate(lengths):
                    clip = take(1, self.seconds, index % 4)[0, :, :length]
                    write_audio(Path(folder, f"in/{index}.flac"), clip, RATE)
                started = time.perf_counter()
                results = list(
                    dereverb_files([Path(folder, "in")], Path(folder, "out"), model, options)
                )
                seconds = time.perf_counter() - started
            if errors := [each.error for each in results if each.error]:
                return {"result": f"fails: {errors[0]}"}
            return {"result": f"{seconds:.1f} s", "speed": sum(lengths) / RATE / seconds}

        yield self._row(f"the default on {count} FLAC clips, file to file", None, measure)

    def training(self) -> Iterator[Row]:
        seconds = 1.0 if self.small else 3.0

        @cache
        def set_up() -> tuple[Any, Any, Any]:
            from ddsp_dereverb.metrics import losses, restoration
            from ddsp_dereverb.metrics.timbre import TimbreLoss
            from ddsp_dereverb.training.mixer import SceneMixer
            from ddsp_dereverb.training.muon import Muon
            from ddsp_dereverb.training.task import Task

            terms = {
                "spectrum": (12.0, restoration.SpectrumLoss()),
                "hearing": (0.75, losses.HearingLoss()),
                "phase": (0.3, restoration.PhaseLoss()),
                "steps": (10.0, restoration.PhaseStepLoss()),
                "noise": (1.0, restoration.NoiseLoss()),
                "timbre": (0.16, TimbreLoss()),
            }
            terms = {name: (weight, x.to(self.device)) for name, (weight, x) in terms.items()}
            network = toolkit.default_chain(["network"]).network
            task = Task(network, terms, partial(Muon, lr=1e-4), steps=1).to(self.device)
            return SceneMixer(RATE).to(self.device), task, task.optimiser(task.parameters())

        def measure(size: int, learning: bool, half: bool) -> Row:
            (mixer, task, optimiser), losses = set_up(), []

            def step() -> None:
                batch = mixer(size, seconds)
                if learning:
                    optimiser.zero_grad()
                    with precision(self.device, half):
                        loss = sum(task.terms(batch).values())
                    loss.backward()
                    optimiser.step()
                    losses.append(loss.detach())

            each = self._timed(step)
            if not all(loss.isfinite() for loss in losses):
                return {"result": "fails: the loss is not finite"}
            return {"result": f"{1 / each:.1f} steps a second", "speed": size * seconds / each}

        runs = {"mixing scenes alone": (False, False)}
        runs |= {"the default's network" + ", bfloat16" * x: (True, x) for x in self.precisions}
        for what, run in runs.items():
            for size in (2,) if self.small else (8, 32, 128):
                yield self._row(f"{what}, {seconds:g} s each", size, partial(measure, size, *run))

    def tests(self) -> Iterator[Row]:
        what, chosen = "those that need a GPU", "real_gpu"
        if self.device.type == "cpu":
            what, chosen = "a few that need no GPU", "count_sees_copies"

        def measure() -> Row:
            import_module("pytest")
            files = ["tests/test_modules.py", "tests/test_accelerators.py"]
            command = [sys.executable, "-m", "pytest", "-q", "-k", chosen, *files]
            left = max(self.deadline - time.time(), 1)
            done = subprocess.run(command, capture_output=True, text=True, timeout=left)
            print(done.stdout, done.stderr)
            lines = done.stdout.splitlines() or done.stderr.splitlines()
            named = [line.split(" - ")[0] for line in lines if line.startswith(("FAILED", "ERROR"))]
            verdict = "fails" if done.returncode or " passed" not in lines[-1] else "passes"
            return {"result": f"{verdict}: {'; '.join([lines[-1], *named[:5]])}", "peak_mb": None}

        yield self._row(what, None, measure)


def main(part: str, device: str, small: bool, deadline: float, target: str) -> None:
    with Path(target).open("w", encoding="utf-8") as file:
        try:
            for row in getattr(Bench(choose_device(device), small, deadline), part)():
                print(json.dumps(row), file=file, flush=True)
                print(part, *filter(None, map(row.get, ("what", "batch", "result"))), sep="; ")
        except Exception as error:
            print(json.dumps({"what": "the rest", "result": outcome(error)}), file=file)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
