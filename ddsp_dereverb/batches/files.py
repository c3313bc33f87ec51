"""Dereverberate or separate files, folders, patterns and manifests, of any length."""

from collections.abc import Iterable
from pathlib import Path

import torch
from torch import nn

from ddsp_dereverb.batches.agreement import known_fault, trusted
from ddsp_dereverb.batches.corpus import Corpus
from ddsp_dereverb.batches.devices import choose_device, has_bfloat16
from ddsp_dereverb.batches.job import Job, Order, recipe_of
from ddsp_dereverb.batches.lanes import Lanes, lanes_for
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.pipeline import Pipeline
from ddsp_dereverb.batches.plan import plan_jobs
from ddsp_dereverb.batches.tasks import DereverberationTask, FileTask, ModelCall, SeparationTask
from ddsp_dereverb.batches.workers import BatchSize, is_built_in
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.errors import InputError, bad_setting, warn
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.find import as_paths
from ddsp_dereverb.io.manifests import Manifest
from ddsp_dereverb.networks.masking import Separation


def dereverb_files(
    inputs: PathLike | Iterable[PathLike] | Manifest,
    output: PathLike,
    model: Chain,
    options: BatchOptions | None = None,
) -> list[FileResult]:
    """Run `inputs` through a `Dereverb`, and return one result per file, in order.

    `output` is a folder, or for a single file the name of an audio or video file. A file that
    fails has its `error` set and the others go on. A mistake in the call itself, such as two
    inputs with one output, raises `InputError` before any work is done. `inputs` can also be a
    `Manifest`, whose entries then stand for the files.

    Example:
        >>> results = dereverb_files("takes", "clean", Dereverb(), BatchOptions(resume=True))
    """
    return run_task(DereverberationTask(model), inputs, output, options or BatchOptions())


def separate_files(
    inputs: PathLike | Iterable[PathLike] | Manifest,
    output: PathLike,
    model: Separation,
    options: BatchOptions | None = None,
    *,
    background_db: float | None = None,
) -> list[FileResult]:
    """Like `dereverb_files`, for a `Separator`.

    Writes NAME.dialogue.EXT and NAME.background.EXT, which sum to the input. With
    `background_db`, writes NAME.enhanced.EXT instead, with the background changed by that much.
    """
    options = options or BatchOptions()
    if options.loudness is not None and background_db is None:
        cause = "stems sum to their input, so they cannot be brought to a loudness"
        raise InputError("loudness_of_stems", cause, "give `background_db` too")
    if options.link is not None:
        raise bad_setting("separation has no make-up gain to link", "drop that setting")
    return run_task(SeparationTask(model, background_db), inputs, output, options)


def run_task(
    task: FileTask,
    inputs: PathLike | Iterable[PathLike] | Manifest,
    output: PathLike,
    options: BatchOptions,
) -> list[FileResult]:
    run = _Runner(task, options)
    order = Order(Path(output), task.labels, options, recipe_of(task, options))
    if isinstance(inputs, Manifest):
        return Corpus(inputs, order).run(run)
    return run(plan_jobs(as_paths(inputs), order), options)


class _Runner:
    """Runs lists of jobs on one device, which it tests when there is first work for it."""

    def __init__(self, task: FileTask, options: BatchOptions) -> None:
        self._task, self._device = task, choose_device(options.device)
        self._is_tested = self._half = False

    def __call__(self, jobs: list[Job], options: BatchOptions) -> list[FileResult]:
        task, model, has_work = self._task, self._task.model, any(job.pending for job in jobs)
        if has_work and not self._is_tested:
            if str(options.device).lower() == "auto":
                self._device = trusted(self._device, model)
            self._is_tested, self._half = True, options.half and can_halve(model, self._device)
            model.to(self._device).eval()
        device, lanes = self._device, lanes_for(task, jobs, self._device, options)
        call = ModelCall(task, device, self._half)
        size = BatchSize(model, device, options.batch_size if has_work else 1, lanes)
        if lanes > 1:
            return Lanes(task, jobs, options, call, size).run(lanes, device)
        return Pipeline(task, jobs, device, options, call, size).run()


def can_halve(model: nn.Module, device: torch.device) -> bool:
    """Whether bfloat16 can save time, and is safe. If not, a warning says why."""
    if is_built_in(model) and not any(isinstance(part, nn.Conv2d) for part in model.modules()):
        problem = "this method has no network to run in bfloat16"
    elif not has_bfloat16(device):
        problem = f"this {device.type} device has no fast bfloat16"
    elif fault := known_fault(model, device, half=True):
        problem = f"in bfloat16, {device} {fault}"
    else:
        return True
    warn("half_unused", f"{problem}, so float32 is used", "leave `half` out")
    return False
