"""Which input goes to which output, settled before any work is done."""

import tempfile
import threading
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.records import record_for
from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io.atomic import (
    IS_AN_INPUT,
    PathLike,
    check_output,
    identity,
    make_folder,
    nearest_existing,
    real_path,
)
from ddsp_dereverb.io.audio import audio_info, exact_info
from ddsp_dereverb.io.find import full_name, search, search_root
from ddsp_dereverb.io.formats import (
    AUDIO_SUFFIXES,
    CONTAINERS,
    REMUX_FORMATS,
    WAVE_FAMILY,
    AudioInfo,
    check_subtype,
    keeps_container,
    output_format,
)
from ddsp_dereverb.io.manifests import Entry, open_audio
from ddsp_dereverb.io.marks import record_of
from ddsp_dereverb.io.reader import CHANGED, AudioReader
from ddsp_dereverb.io.remux import Remux, plan_remux

# Seconds by which coding can lengthen a sound track.
_CODEC_DELAY = 0.2


@dataclass
class Job:
    """One input. Unless it has an `error`, `target` is the form of its `outputs`.

    `pending` are the outputs still to be written: none, if an earlier run has finished them.
    `remux` is set if they are copies of the input with a new sound track. `stamp` is the size and
    the date of the input for which all this was settled. With an `entry`, the input is the part of
    `source` that a manifest names. `recipe` is that of the run, and `replaces` says whether an
    output that exists may go.
    """

    source: Path
    root: Path | None = None
    outputs: list[Path] = field(default_factory=list)
    pending: list[Path] = field(default_factory=list)
    target: AudioInfo | None = None
    error: Exception | None = None
    remux: Remux | None = None
    stamp: tuple[int, int] | None = None
    entry: Entry | None = None
    recipe: bytes = b""
    is_whole: bool = True
    replaces: bool = False
    _record: str = ""

    def record(self, track: int | None, stop: threading.Event | None) -> str:
        """What its outputs carry. The first call reads the input."""
        self._record = self._record or record_for(self._content(track), self.recipe, stop)
        return self._record

    def _content(self, track: int | None) -> Iterator[bytes]:
        """All bytes of a whole file, whose tags are handed on, or else the samples of the part."""
        if self.is_whole:
            with self.source.open("rb") as file:
                yield from iter(partial(file.read, 1 << 20), b"")
        else:
            with self.reader(track) as reader:
                yield f"{reader.info.rate} {reader.info.channels}".encode()
                yield from map(np.ndarray.tobytes, reader.pieces())

    @property
    def sources(self) -> list[Path]:
        """The files that no output may be more open than."""
        return [*map(Path, self.entry.files), self.entry.manifest] if self.entry else [self.source]

    def make_folders(self) -> None:
        """A private folder guards the files in it, so its counterpart is as private."""
        if self.outputs[0].parent.is_dir():
            return
        paths = (path.absolute().parents for path in (self.outputs[0], *self.sources))
        for folder, *counterparts in reversed(list(zip(*paths, strict=False))):
            make_folder(folder, counterparts)

    def reader(self, track: int | None) -> AudioReader:
        """Each pass must find the same file, though a batch can take hours."""
        self.check_unchanged()
        with ExitStack() as resources:
            reader = resources.enter_context(open_audio(self.entry or self.source, track))
            found, due = reader.info, self.target or reader.info
            if (found.rate, found.channels) != (due.rate, due.channels):
                raise FileError(self.source, CHANGED)
            resources.pop_all()
        return reader

    def check_unchanged(self) -> None:
        if self.stamp and stamp_of(self.source) not in (None, self.stamp):
            raise FileError(self.source, CHANGED)

    def label(self, result: FileResult) -> None:
        """Many entries can share a file, so the result and its error say which this was."""
        result.entry = self.entry
        if self.entry and result.error:
            result.error = self.entry.blamed(result.error)


def stamp_of(path: Path) -> tuple[int, int] | None:
    """Not the inode or its date, which change with a new link, or on a memory card by chance."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def identities(paths: Iterable[PathLike]) -> set[int]:
    """Of those that exist. As numbers, since a corpus can have millions."""
    return {device << 128 | inode for device, inode in filter(None, map(identity, paths))}


def plan_jobs(
    inputs: Sequence[Path],
    output: Path,
    labels: Sequence[str],
    options: BatchOptions,
    recipe: bytes,
) -> list[Job]:
    """This rank's jobs, each with one output per label, as in NAME + label + SUFFIX.

    What is wrong with one input becomes its `error`. What is wrong with the call is raised.
    """
    to_file = _names_a_file(inputs, output)
    suffix = _suffix_of_file(output, options) if to_file else options.suffix
    found, passed_over = _find(inputs, recipe)
    if to_file and len(labels) == 1:
        labels = [""]
    for job in found:
        if job.error is None:
            with _failing(job):
                ending = _choose_form(job, suffix, options, to_file, len(labels))
                base = output
                if not to_file:
                    base = output / job.source.relative_to(job.root or job.source.parent)
                    if ending and base.suffix.lower() != ending:
                        base = base.with_suffix(ending)
                job.outputs = [base.with_name(base.stem + label + base.suffix) for label in labels]
    jobs, bystanders = _set_results_aside(found, output, options)
    _check_distinct(jobs, output)
    if passed_over and options.on_passed_over:
        options.on_passed_over(passed_over)
    protected = identities([*options.references, *(job.source for job in jobs)])
    # Every rank shares out the same list, whatever the others have finished in the meantime.
    jobs = jobs[options.rank :: options.world_size]
    _find_pending(jobs, protected, bystanders, options)
    return jobs


def plan_entries(
    named: Sequence[tuple[Entry, str]],
    output: Path,
    labels: Sequence[str],
    options: BatchOptions,
    recipe: bytes,
    protected: set[int],
) -> list[Job]:
    """The jobs of some entries of a manifest. `protected` are the identities of all its files."""
    jobs = []
    for entry, name in named:
        jobs.append(job := Job(entry.path, entry=entry, recipe=recipe))
        with _failing(job):
            # The name is new, so it cannot keep a suffix that says nothing of the format.
            own = job.source.suffix.lower()
            wanted = options.suffix or (None if own in CONTAINERS else ".wav")
            ending = _choose_form(job, wanted, options, False, len(labels)) or own
            job.outputs = [output / f"{name}{label}{ending}" for label in labels]
    _find_pending(jobs, protected, set(), options)
    return jobs


@contextmanager
def _failing(job: Job) -> Iterator[None]:
    try:
        yield
    except CancelledError:
        raise
    except Exception as error:
        job.error = error


def _find_pending(
    jobs: list[Job],
    protected: set[int],
    bystanders: set[Path],
    options: BatchOptions,
) -> None:
    for job in jobs:
        if job.error is None:
            with _failing(job):
                job.pending = [
                    path
                    for path in job.outputs
                    if _is_due(path, job, protected, bystanders, options)
                ]


def _names_a_file(inputs: Sequence[Path], output: Path) -> bool:
    if output.is_dir():
        return False
    if output.suffix.lower() not in AUDIO_SUFFIXES:
        if output.exists():
            cause = "is neither a folder nor an audio file"
            raise FileError(output, Message("bad_output", cause, "choose another output"))
        return False
    if len(inputs) != 1 or search_root(inputs[0]):
        cause = "is a file name, which suits one input file only"
        raise FileError(output, Message("bad_output", cause, "name a folder"))
    return True


def _suffix_of_file(file: Path, options: BatchOptions) -> str:
    named, asked = file.suffix.lower(), options.suffix
    if named not in REMUX_FORMATS:
        if options.keep_video:
            remedy = "name a video, or drop `keep_video`"
            raise FileError(file, Message("holds_no_picture", "cannot hold a picture", remedy))
        if named not in CONTAINERS:
            remedy = "end the name in .wav, .flac, .mp4 or .mkv"
            raise FileError(file, Message("bad_output", "cannot be written", remedy))
        if options.subtype is not None:
            check_subtype(options.subtype, CONTAINERS[named])
    containers = {CONTAINERS.get(each) for each in (named, asked or named)}
    if len(containers) > 1 and not containers.issubset(WAVE_FAMILY):
        cause = f"its suffix contradicts the format {options.format}"
        raise FileError(file, Message("two_formats", cause, "change it, or drop `format`"))
    return asked or named


def _find(inputs: Sequence[Path], recipe: bytes) -> tuple[list[Job], list[Path]]:
    """The jobs, and the files that were passed over."""
    jobs: dict[Path, Job] = {}
    others: list[Path] = []
    for path in inputs:
        try:
            root = search_root(path)
            for file in search(path, others.extend):
                jobs.setdefault(full_name(file), Job(file, root, recipe=recipe))
        except Exception as error:
            jobs.setdefault(path, Job(path, error=error))
    unnamed = {full_name(file): file for file in others if full_name(file) not in jobs}
    return list(jobs.values()), list(unnamed.values())


def _choose_form(
    job: Job, suffix: str | None, options: BatchOptions, to_file: bool, stems: int
) -> str | None:
    """Set the job's `target`. Returns the suffix of its outputs, unless that is the input's."""
    job.stamp = stamp_of(job.source)
    with job.reader(options.track) as reader:
        source, job.is_whole = reader.info, reader.is_whole
        if options.keep_video and not to_file and reader.decoder and reader.decoder.has_picture:
            job.remux, suffix = _own_or_any_container(reader, options)
        elif suffix is not None and suffix in REMUX_FORMATS:
            job.remux = _remux(reader, suffix, options)
    if stems > 1 and source.subtype in ("ULAW", "ALAW"):
        source = replace(source, subtype="PCM_16")  # companded stems would not sum to the input
    if job.remux:
        job.target = replace(source, format="WAV", subtype=job.remux.subtype)
    else:
        job.target = output_format(source, suffix, options.subtype)
    if suffix is None and keeps_container(source):
        return None
    return ".wav" if suffix in (None, ".rf64") else suffix


def _remux(reader: AudioReader, suffix: str, options: BatchOptions) -> Remux:
    return plan_remux(reader.path, reader.decoder, suffix, options.subtype, options.keep_location)


def _own_or_any_container(reader: AudioReader, options: BatchOptions) -> tuple[Remux, str]:
    """Matroska holds nearly everything."""
    if (suffix := reader.path.suffix.lower()) in REMUX_FORMATS:
        with suppress(InputError):
            return _remux(reader, suffix, options), suffix
    return _remux(reader, ".mkv", options), ".mkv"


def _set_results_aside(
    found: list[Job], output: Path, options: BatchOptions
) -> tuple[list[Job], set[Path]]:
    """A search can reach the output folder, and must not take earlier results for input."""
    folder = real_path(output)
    planned = [(full_name(path), job) for job in found for path in job.outputs]
    results = {name for name, job in planned if name != full_name(job.source)}
    jobs, bystanders = [], set()
    for job in found:
        name = full_name(job.source)
        nested = job.root and real_path(job.root) in folder.parents and folder in name.parents
        if nested or (name in results and _is_result(job, options)):
            bystanders.add(name)
        else:
            jobs.append(job)
    if found and not jobs:
        remedy = "choose another output folder"
        raise FileError(output, Message("bad_output", "holds all the inputs", remedy))
    if strangers := len(bystanders - results):
        cause = f"is the output folder, so {strangers} file(s) in it are not processed"
        warn(Message("in_output_folder", cause).about(output))
    return jobs, bystanders


def _is_result(job: Job, options: BatchOptions) -> bool:
    """A file that is named, as by a shell's pattern, stays an input unless the run is resumed."""
    return not job.error and bool(job.root or options.resume) and record_of(job.source) is not None


def _check_distinct(jobs: list[Job], output: Path) -> None:
    taken: dict[str, list[tuple[Path, Job]]] = {}
    for job in jobs:
        for path in job.outputs:
            name = full_name(path)
            alike = taken.setdefault(unicodedata.normalize("NFC", str(name)).casefold(), [])
            for other_name, other in alike:
                if other_name == name or _ignores_case(nearest_existing(output)):
                    cause = f"{other.source} and {job.source} would both be written to {path}"
                    remedy = "rename one, or run them into different folders"
                    raise InputError(Message("same_output", cause, remedy))
            alike.append((name, job))


def _ignores_case(folder: Path) -> bool:
    with tempfile.NamedTemporaryFile(prefix=".Case", dir=folder) as probe:
        return (folder / Path(probe.name).name.swapcase()).exists()


def _is_due(
    path: Path,
    job: Job,
    protected: set[int],
    bystanders: set[Path],
    options: BatchOptions,
) -> bool:
    """Whether `path` is to be written. Raises if it may not be."""
    if identities([path]) & protected:
        raise FileError(path, IS_AN_INPUT)
    record = record_of(path) if (options.resume or bystanders) and path.is_file() else None
    if record is None and full_name(path) in bystanders:
        raise FileError(path, IS_AN_INPUT)
    if options.resume and record:
        if record == job.record(options.track, options.cancel) and _is_whole(
            path, job, options.track
        ):
            return False
        job.replaces = True
    elif options.resume and path.is_file() and not options.overwrite:
        cause = "exists, and does not say that this program made it from any input"
        raise FileError(path, Message("exists", cause, "pass `overwrite=True` to replace it"))
    check_output(path, overwrite=options.overwrite or bool(options.resume and record))
    return True


def _is_whole(path: Path, job: Job, track: int | None) -> bool:
    """A copy that was cut short can still have its record."""
    assert job.target is not None
    try:
        if job.remux:
            done, due = (audio_info(each, track=job.remux.track) for each in (path, job.source))
            return abs(done.seconds - due.seconds) < _CODEC_DELAY
        with AudioReader(path) as reader:
            written = exact_info(reader)
        if reader.warnings or not _has_its_end(path, written.frames):
            return False
        # The input is decoded only if its header disagrees.
        if written.frames == job.target.frames:
            return True
        with job.reader(track) as reader:
            return written.frames == exact_info(reader).frames
    except FileError:
        return False


def _has_its_end(path: Path, frames: int) -> bool:
    """The header of a compressed file still states the whole length when it has been cut."""
    with AudioReader(path) as reader:
        return frames > 0 and len(reader.stretch(frames - 1, 1)) == 1 and not reader.warnings
