"""The entries of a manifest as jobs, a few at a time, and the manifest of what they gave."""

import os
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.plan import Job, identities, plan_entries
from ddsp_dereverb.batches.shares import Made, Shares
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message
from ddsp_dereverb.io.atomic import check_output
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.manifests import Entry, Manifest
from ddsp_dereverb.io.manifests.entry import Written
from ddsp_dereverb.io.manifests.manifest import files_of, write_manifest
from ddsp_dereverb.io.manifests.names import Names, digest
from ddsp_dereverb.io.reader import CHANGED

# Opening every file of a corpus before the first is cleaned would take hours, and gigabytes.
JOBS_AT_ONCE = 1024
Run = Callable[[list[Job], BatchOptions], list[FileResult]]


class Corpus:
    """The plan of a run, made from the manifest's text alone. Every rank makes the same."""

    def __init__(
        self, manifest: Manifest, output: Path, labels: Sequence[str], options: BatchOptions
    ) -> None:
        self._manifest, self._output, self._options = manifest, output, options
        self._labels = labels
        # Kaldi's tables have fixed names, so the manifest of each stem needs a folder.
        self._folders = [output / label[1:] for label in labels] if labels[1:] else [output]
        self._check_call()
        names, may_hold_inputs = Names(), output.exists()
        self._inputs = set[int]()
        for entry in manifest.entries(with_text=False):
            names.add(entry)
            if may_hold_inputs:
                self._inputs |= identities(entry.files)
        self._names, repeated = names.settled()
        self._digests = names.digests
        if repeated:
            cause = f"has {len(repeated)} id(s) more than once, such as {repeated[0]}"
            message = Message("same_id", f"{cause}; each line gets a file of its own")
            warnings.warn(message.about(manifest.path), AudioWarning, stacklevel=2)

    def _check_call(self) -> None:
        output, options = self._output, self._options
        if options.keep_video:
            cause = "the outputs of a manifest are audio files"
            raise InputError(Message("video_of_manifest", cause, "drop `keep_video`"))
        if not output.is_dir() and output.suffix.lower() in AUDIO_SUFFIXES:
            cause = "is a file name, which suits one input file only"
            raise FileError(output, Message("bad_output", cause, "name a folder"))
        for folder in self._folders:
            files = files_of(self._manifest, folder)
            for path in files:
                check_output(path, files.values(), overwrite=True)
                if path.exists() and not (options.overwrite or options.resume):
                    remedy = "pass `resume=True` to carry on, or `overwrite=True` to start again"
                    raise FileError(path, Message("manifest_exists", "already exists", remedy))

    def _entries(self) -> Iterator[tuple[Entry, str]]:
        """Each with its name, which is only right if the line is still the same."""
        entries = self._manifest.entries(with_text=False)
        for name, known in zip(self._names, self._digests, strict=True):
            if (entry := next(entries, None)) is None or digest(entry) != known:
                raise FileError(self._manifest.path, CHANGED)
            yield entry, name

    def jobs(self) -> Iterator[list[Job]]:
        options = self._options
        share = islice(self._entries(), options.rank, None, options.world_size)
        while some := list(islice(share, JOBS_AT_ONCE)):
            # Results hold their entries to the end, and the fields are read again when needed.
            slim = [(replace(entry, record=None), name) for entry, name in some]
            yield plan_entries(slim, self._output, self._labels, options, self._inputs)

    def run(self, run: Run) -> list[FileResult]:
        options, results, made = self._options, list[FileResult](), list[Made]()
        key = f"{self._manifest.path.name}.{zlib.crc32(self._digests):08x}"
        shares = Shares(self._folders[0], key + "".join(self._labels), options)
        progress = _Progress(len(self._names[options.rank :: options.world_size]), options)
        for jobs in self.jobs():
            finished = run(jobs, replace(options, on_progress=progress.of(jobs)))
            made += map(_made, finished)
            results += finished
        for everything in shares.completed_by(made):
            for folder, label in zip(self._folders, self._labels, strict=True):
                self._write(folder, label, everything)
        return results

    def _write(self, folder: Path, label: str, made: list[Made]) -> None:
        count = len(made) - made.count(None)
        if not count and not (folder / self._manifest.path.name).exists():
            return
        # Absolute, since Kaldi and lhotse start from the working folder, wherever that is.
        top = os.path.abspath(self._output) + os.sep  # noqa: PTH100
        written = (
            (entry, Written(name, f"{top}{name}{label}{each[0]}", *each[1:]))
            for (entry, name), each in zip(self._entries(), made, strict=True)
            if each
        )
        path = write_manifest(self._manifest, folder, written)
        if self._options.on_manifest:
            self._options.on_manifest(path, count, len(made))


def _made(result: FileResult) -> Made:
    """From the file itself: a header can misstate the input's length, and a codec change it."""
    if result.error:
        return None
    try:
        info = audio_info(result.outputs[0])
    except FileError as error:  # as when it has been moved away since
        lost = error.message.but(remedy="it is left out of the manifest")
        warnings.warn(lost, AudioWarning, stacklevel=2)
        return None
    return result.outputs[0].suffix, info.rate, info.frames


class _Progress:
    """Takes the entries that are still unopened to be like those that are known."""

    def __init__(self, count: int, options: BatchOptions) -> None:
        self._unopened, self._report = count, options.on_progress
        self._pending, self._seconds = 0, 0.0

    def of(self, jobs: list[Job]) -> Callable[[float, float], None]:
        lengths = [job.target.seconds for job in jobs if job.target and job.pending]
        before = self._seconds
        self._seconds += sum(lengths)
        self._pending += len(lengths)
        self._unopened -= len(jobs)
        total = self._seconds * (1 + self._unopened / max(self._pending, 1))

        def update(done: float, _: float) -> None:
            if self._report:
                self._report(before + done, total)

        return update
