"""Dereverberate or separate files, folders and patterns, of any length."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from torch import nn

from ddsp_dereverb.batches.agreement import trusted
from ddsp_dereverb.batches.devices import choose_device
from ddsp_dereverb.batches.half import can_halve
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.pipeline import Pipeline
from ddsp_dereverb.batches.plan import plan_jobs
from ddsp_dereverb.batches.tasks import DereverberationTask, FileTask, SeparationTask
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.find import as_paths


def dereverb_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    model: nn.Module,
    options: BatchOptions | None = None,
) -> list[FileResult]:
    """Run `inputs` through a `Dereverb`, and return one result per file, in order.

    `output` is a folder, or for a single file the name of an audio or video file. A file that
    fails has its `error` set and the others go on. A mistake in the call itself, such as two
    inputs with one output, raises `InputError` before any work is done.

    Example:
        >>> results = dereverb_files("takes", "clean", Dereverb(), BatchOptions(resume=True))
    """
    return _run(DereverberationTask(model), inputs, output, options or BatchOptions())


def separate_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    model: nn.Module,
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
        raise InputError(Message("loudness_of_stems", cause, "give `background_db` too"))
    if options.link is not None:
        cause = "separation has no make-up gain to link"
        raise InputError(Message("bad_setting", cause, "drop that setting"))
    return _run(SeparationTask(model, background_db), inputs, output, options)


def _run(
    task: FileTask, inputs: PathLike | Iterable[PathLike], output: PathLike, options: BatchOptions
) -> list[FileResult]:
    device = choose_device(options.device)
    jobs = plan_jobs(as_paths(inputs), Path(output), task.labels, options)
    if str(options.device).lower() == "auto" and any(job.pending for job in jobs):
        device = trusted(device, task.model)
    if options.half and not can_halve(task.model, device):
        options = replace(options, half=False)
    task.model.to(device).eval()
    return Pipeline(task, jobs, device, options).run()
