"""Which input goes to which output, settled before any work is done."""

import tempfile
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ddsp_dereverb.batches.options import BatchOptions
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.io.atomic import IS_AN_INPUT, check_output, nearest_existing
from ddsp_dereverb.io.audio import AudioWarning, audio_info
from ddsp_dereverb.io.find import full_name, search, search_root
from ddsp_dereverb.io.formats import (
    AUDIO_SUFFIXES,
    CONTAINERS,
    WAVE_FAMILY,
    AudioInfo,
    check_subtype,
    keeps_container,
    output_format,
    suffix_of,
)
from ddsp_dereverb.io.reader import AudioReader
from ddsp_dereverb.io.writer import is_signed


@dataclass
class Job:
    """One input. Unless it has an `error`, `target` is the form of its `outputs`.

    `pending` are the outputs still to be written: none, if an earlier run has finished them.
    """

    source: Path
    root: Path | None = None
    outputs: list[Path] = field(default_factory=list)
    pending: list[Path] = field(default_factory=list)
    target: AudioInfo | None = None
    error: Exception | None = None


def plan_jobs(
    inputs: Sequence[Path], output: Path, labels: Sequence[str], options: BatchOptions
) -> list[Job]:
    """This rank's jobs, each with one output per label, as in NAME + label + SUFFIX.

    What is wrong with one input becomes its `error`. What is wrong with the call is raised.
    """
    to_file = _names_a_file(inputs, output)
    suffix = _requested_suffix(output if to_file else None, options)
    found = _find(inputs)
    if to_file and len(labels) == 1:
        labels = [""]
    for job in found:
        if job.error is None:
            try:
                _name_outputs(job, output, to_file, labels, suffix, options.subtype)
            except Exception as error:
                job.error = error
    jobs, bystanders = _set_results_aside(found, output)
    _check_distinct(jobs, output)
    protected = {_identity(job.source) for job in jobs} - {None}
    # Every rank shares out the same list, whatever the others have finished in the meantime.
    jobs = jobs[options.rank :: options.world_size]
    for job in jobs:
        if job.error is None:
            try:
                job.pending = [
                    path
                    for path in job.outputs
                    if _is_due(path, job, protected, bystanders, options)
                ]
            except Exception as error:
                job.error = error
    return jobs


def _names_a_file(inputs: Sequence[Path], output: Path) -> bool:
    if output.is_dir():
        return False
    if output.suffix.lower() not in AUDIO_SUFFIXES:
        if output.exists():
            raise FileError(output, "is neither a folder nor an audio file; choose another output")
        return False
    if len(inputs) != 1 or search_root(inputs[0]):
        raise FileError(output, "is a file name, which suits one input file only; name a folder")
    return True


def _requested_suffix(file: Path | None, options: BatchOptions) -> str | None:
    suffix = None if options.format is None else suffix_of(options.format)
    if file is not None:
        named = suffix_of(file.suffix)
        if suffix and _family(suffix) != _family(named):
            raise FileError(file, f"its suffix contradicts --format {options.format}; drop one")
        suffix = suffix or named
    if options.subtype is not None:
        check_subtype(options.subtype, suffix and CONTAINERS[suffix])
    return suffix


def _family(suffix: str) -> str:
    return "WAV" if CONTAINERS[suffix] in WAVE_FAMILY else CONTAINERS[suffix]


def _find(inputs: Sequence[Path]) -> list[Job]:
    jobs: dict[Path, Job] = {}
    for path in inputs:
        try:
            root = search_root(path)
            for file in search(path):
                jobs.setdefault(full_name(file), Job(file, root))
        except Exception as error:
            jobs.setdefault(path, Job(path, error=error))
    return list(jobs.values())


def _name_outputs(
    job: Job,
    output: Path,
    to_file: bool,
    labels: Sequence[str],
    suffix: str | None,
    subtype: str | None,
) -> None:
    with AudioReader(job.source) as reader:
        source = reader.info
    if len(labels) > 1 and source.subtype in ("ULAW", "ALAW"):
        source = replace(source, subtype="PCM_16")  # companded stems would not sum to the input
    job.target = output_format(source, suffix, subtype)
    base = output
    if not to_file:
        base = output / job.source.relative_to(job.root or job.source.parent)
        if suffix or not keeps_container(source):
            ending = ".wav" if suffix in (None, ".rf64") else str(suffix)
            if base.suffix.lower() != ending:
                base = base.with_suffix(ending)
    job.outputs = [base.with_name(base.stem + label + base.suffix) for label in labels]


def _set_results_aside(found: list[Job], output: Path) -> tuple[list[Job], set[Path]]:
    """A search can reach the output folder, and must not take earlier results for input."""
    folder = output.resolve()
    makers = {full_name(path): job for job in found for path in job.outputs}
    jobs, bystanders = [], set()
    for job in found:
        name = full_name(job.source)
        nested = job.root and job.root.resolve() in folder.parents and folder in name.parents
        made_by_another = job.root and not job.error and makers.get(name, job) is not job
        if nested or (made_by_another and is_signed(name)):
            bystanders.add(name)
        else:
            jobs.append(job)
    if found and not jobs:
        raise FileError(output, "holds all the inputs; choose another output folder")
    if strangers := len(bystanders - makers.keys()):
        message = f"{output}: is the output folder, so {strangers} file(s) in it are not processed"
        warnings.warn(message, AudioWarning, stacklevel=2)
    return jobs, bystanders


def _check_distinct(jobs: list[Job], output: Path) -> None:
    taken: dict[str, list[tuple[Path, Job]]] = {}
    for job in jobs:
        for path in job.outputs:
            name = full_name(path)
            alike = taken.setdefault(unicodedata.normalize("NFC", str(name)).casefold(), [])
            for other_name, other in alike:
                if other_name == name or _ignores_case(nearest_existing(output)):
                    raise InputError(
                        f"{other.source} and {job.source} would both be written to {path}; "
                        "rename one, or run them into different folders"
                    )
            alike.append((name, job))


def _ignores_case(folder: Path) -> bool:
    with tempfile.NamedTemporaryFile(prefix=".Case", dir=folder) as probe:
        return (folder / Path(probe.name).name.swapcase()).exists()


def _identity(path: Path) -> tuple[int, int] | None:
    """What all names of one file have in common."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_due(
    path: Path,
    job: Job,
    protected: set[tuple[int, int] | None],
    bystanders: set[Path],
    options: BatchOptions,
) -> bool:
    """Whether `path` is to be written. Raises if it may not be."""
    if _identity(path) in protected:
        raise FileError(path, IS_AN_INPUT)
    if options.resume and path.is_file():
        if _is_finished(path, job):
            return False
        if not options.overwrite:
            problem = f"exists, but is not a finished result of {job.source}"
            raise FileError(path, f"{problem}; add --overwrite to replace it")
    if full_name(path) in bystanders and not is_signed(path):
        raise FileError(path, IS_AN_INPUT)
    check_output(path, overwrite=options.overwrite)
    return True


def _is_finished(path: Path, job: Job) -> bool:
    """Whether `path` has the form that this job would give it, and is as long as the input."""
    assert job.target is not None
    try:
        with AudioReader(path) as reader:
            written = reader.info
        if replace(written, format=job.target.format, frames=job.target.frames) != job.target:
            return False
        # Headers nearly always settle it; only if they disagree is anything decoded.
        return (
            written.frames == job.target.frames
            or audio_info(path).frames == audio_info(job.source).frames
        )
    except FileError:
        return False
