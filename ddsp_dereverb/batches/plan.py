"""Which input goes to which output, settled before any work is done."""

import functools
import tempfile
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ddsp_dereverb.batches.job import Job, Order, identities
from ddsp_dereverb.batches.options import BatchOptions
from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io.atomic import nearest_existing, real_path
from ddsp_dereverb.io.find import search, search_root
from ddsp_dereverb.io.formats import (
    AUDIO_SUFFIXES,
    CONTAINERS,
    REMUX_FORMATS,
    WAVE_FAMILY,
    check_subtype,
)
from ddsp_dereverb.io.manifests import Entry
from ddsp_dereverb.io.marks import record_of

NOT_A_FOLDER = Message(
    "bad_output", "is a file name, which suits one input file only", "name a folder"
)
# Many files share a folder, whose links are followed once in each plan.
_real_folder = functools.lru_cache(real_path)


def plan_jobs(inputs: Sequence[Path], order: Order) -> list[Job]:
    """This rank's. What is wrong with one input becomes its `error`; a wrong call is raised."""
    output, labels, options, _ = order
    _real_folder.cache_clear()
    to_file = _names_a_file(inputs, output)
    suffix = _suffix_of_file(output, options) if to_file else options.suffix
    found, passed_over = _find(inputs, order)
    if to_file and len(labels) == 1:
        labels = [""]
    for job in (job for job in found if job.error is None):
        with job.failing():
            ending, base = job.choose_form(suffix, to_file), output
            if not to_file:
                base = output / job.source.relative_to(job.root or job.source.parent)
                if ending and base.suffix.lower() != ending:
                    base = base.with_suffix(ending)
            job.outputs = [base.with_name(base.stem + label + base.suffix) for label in labels]
    jobs, originals = _set_results_aside(found, output, options)
    _check_distinct(jobs, output)
    if passed_over and options.on_passed_over:
        options.on_passed_over(passed_over)
    protected = identities([*options.references, *originals, *(job.source for job in jobs)])
    # Every rank shares out the same list, whatever the others have finished in the meantime.
    jobs = jobs[options.rank :: options.world_size]
    for job in jobs:
        job.find_pending(protected)
    return jobs


def plan_entry(entry: Entry, name: str, order: Order, protected: set[int]) -> Job:
    job = Job(entry.path, order, entry=entry)
    with job.failing():
        # The name is new, so it cannot keep a suffix that says nothing of the format.
        own = job.source.suffix.lower()
        ending = job.choose_form(order.options.suffix or (None if own in CONTAINERS else ".wav"))
        job.outputs = [order.output / f"{name}{label}{ending or own}" for label in order.labels]
    job.find_pending(protected)
    return job


def _full_name(path: Path) -> Path:
    return _real_folder(path.parent) / path.name


def _names_a_file(inputs: Sequence[Path], output: Path) -> bool:
    if output.is_dir():
        return False
    if output.suffix.lower() not in AUDIO_SUFFIXES:
        if output.exists():
            cause = "is neither a folder nor an audio file"
            raise FileError(output, "bad_output", cause, "choose another output")
        return False
    if len(inputs) != 1 or search_root(inputs[0]):
        raise FileError(output, NOT_A_FOLDER)
    return True


def _suffix_of_file(file: Path, options: BatchOptions) -> str:
    named, asked = file.suffix.lower(), options.suffix
    if named not in REMUX_FORMATS:
        if options.keep_video:
            remedy = "name a video, or drop `keep_video`"
            raise FileError(file, "holds_no_picture", "cannot hold a picture", remedy)
        if named not in CONTAINERS:
            remedy = "end the name in .wav, .flac, .mp4 or .mkv"
            raise FileError(file, "bad_output", "cannot be written", remedy)
        if options.subtype is not None:
            check_subtype(options.subtype, CONTAINERS[named])
    containers = {CONTAINERS.get(each) for each in (named, asked or named)}
    if len(containers) > 1 and not containers.issubset(WAVE_FAMILY):
        cause = f"its suffix contradicts the format {options.format}"
        raise FileError(file, "two_formats", cause, "change it, or drop `format`")
    return asked or named


def _find(inputs: Sequence[Path], order: Order) -> tuple[list[Job], list[Path]]:
    """The jobs, and the files that were passed over."""
    jobs: dict[Path, Job] = {}
    others: list[Path] = []
    for path in inputs:
        try:
            root = search_root(path)
            for file in search(path, others.extend):
                jobs.setdefault(_full_name(file), Job(file, order, root))
        except Exception as error:
            jobs.setdefault(path, Job(path, order, error=error))
    unnamed = {_full_name(file): file for file in others if _full_name(file) not in jobs}
    return list(jobs.values()), list(unnamed.values())


def _set_results_aside(
    found: list[Job], output: Path, options: BatchOptions
) -> tuple[list[Job], list[Path]]:
    """A search can reach the output folder, and must not take earlier results for input.

    Returns the jobs, and the files there that we would write and have not written.
    """
    folder = real_path(output)
    planned = [(_full_name(path), job) for job in found for path in job.outputs]
    results = {name for name, job in planned if name != _full_name(job.source)}
    jobs, bystanders = [], set()
    for job in found:
        name = _full_name(job.source)
        nested = job.root and _real_folder(job.root) in folder.parents and folder in name.parents
        if nested or (name in results and _is_result(job, options)):
            bystanders.add(name)
        else:
            jobs.append(job)
    if found and not jobs:
        remedy = "choose another output folder"
        raise FileError(output, "bad_output", "holds all the inputs", remedy)
    if strangers := len(bystanders - results):
        cause = f"is the output folder, so {strangers} file(s) in it are not processed"
        warn(Message("in_output_folder", cause).about(output))
    return jobs, [name for name in bystanders & results if _is_original(name)]


def _is_result(job: Job, options: BatchOptions) -> bool:
    """A file that is named, as by a shell's pattern, stays an input unless the run is resumed."""
    return not job.error and bool(job.root or options.resume) and not _is_original(job.source)


def _is_original(path: Path) -> bool:
    with suppress(OSError):
        return record_of(path) is None
    return True


def _check_distinct(jobs: list[Job], output: Path) -> None:
    taken: dict[str, list[tuple[Path, Job]]] = {}
    for job in jobs:
        for path in job.outputs:
            name = _full_name(path)
            alike = taken.setdefault(unicodedata.normalize("NFC", str(name)).casefold(), [])
            for other_name, other in alike:
                if other_name == name or _ignores_case(nearest_existing(output)):
                    cause = f"{other.source} and {job.source} would both be written to {path}"
                    remedy = "rename one, or run them into different folders"
                    raise InputError("same_output", cause, remedy)
            alike.append((name, job))


def _ignores_case(folder: Path) -> bool:
    with tempfile.NamedTemporaryFile(prefix=".Case", dir=folder) as probe:
        return (folder / Path(probe.name).name.swapcase()).exists()
