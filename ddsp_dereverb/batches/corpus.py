"""The entries of a manifest as jobs, a few at a time, and the manifest of what they gave."""

import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ddsp_dereverb.batches.job import Job, Order, identities, stamp_of
from ddsp_dereverb.batches.ledger import Ledger
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.plan import NOT_A_FOLDER, plan_entry
from ddsp_dereverb.batches.shares import Share, Shares
from ddsp_dereverb.errors import FileError, InputError, Message, warn
from ddsp_dereverb.io.atomic import make_folder
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.manifests import Entry, Manifest
from ddsp_dereverb.io.manifests.entry import Written
from ddsp_dereverb.io.manifests.names import Names, digest
from ddsp_dereverb.io.reader import CHANGED

# Opening every file of a corpus before the first is cleaned would take hours, and gigabytes.
JOBS_AT_ONCE = 4096
Run = Callable[[list[Job], BatchOptions], list[FileResult]]
# The suffix, rate and frames of an entry's outputs, and the `_state` of its files. None: it failed.
Made = tuple[str, int, int, int] | None


class Corpus:
    """The plan of a run, made from the manifest's text alone. Every rank makes the same."""

    def __init__(self, manifest: Manifest, order: Order) -> None:
        output, labels, options, _ = order
        self._manifest, self._order, self._options = manifest, order, options
        # Kaldi's tables have fixed names, so the manifest of each stem needs a folder.
        folders = [output / label[1:] for label in labels] if labels[1:] else [output]
        self._ledgers = [Ledger(manifest, folder) for folder in folders]
        self._target = self._ledgers[0].target
        self._check_call()
        names, may_hold_inputs = Names(), output.exists()
        self._inputs = identities(options.references)
        for entry in manifest.entries(with_text=False):
            names.add(entry)
            if may_hold_inputs:
                self._inputs |= identities(entry.files)
        self._names, repeated = names.settled(self._ledgers[0].taken())
        self._digests = names.digests
        if repeated:
            cause = f"has {len(repeated)} id(s) more than once, such as {repeated[0]}"
            warn(Message("same_id", cause, "each line gets its own file").about(manifest.path))

    def _check_call(self) -> None:
        output, options = self._order.output, self._options
        if options.keep_video:
            cause = "the outputs of a manifest are audio files"
            raise InputError("video_of_manifest", cause, "drop `keep_video`")
        if not output.is_dir() and output.suffix.lower() in AUDIO_SUFFIXES:
            raise FileError(output, NOT_A_FOLDER)
        for ledger in self._ledgers:
            ledger.check(options.overwrite, options.resume)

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
            yield [
                plan_entry(replace(x, record=None), name, self._order, self._inputs)
                for x, name in some
            ]

    def _finished(self, run: Run) -> Iterator[FileResult]:
        """Progress takes the entries that are still unopened to be like those that are known."""
        options, pending, seconds = self._options, 0, 0.0
        unopened = len(self._names[options.rank :: options.world_size])

        def report(done: float, of: float) -> None:
            if options.on_progress:
                total = (seconds + of) * (1 + unopened / max(pending, 1))
                options.on_progress(seconds + done, total)

        for jobs in self.jobs():
            lengths = [job.seconds for job in jobs if job.pending]
            unopened, pending = unopened - len(jobs), pending + len(lengths)
            yield from run(jobs, replace(options, on_progress=report))
            seconds += sum(lengths)

    def run(self, run: Run) -> list[FileResult]:
        """A rank that has died adds a failure in the manifest's name."""
        options, results, made = self._options, list[FileResult](), list[Made]()
        key = f"{zlib.crc32(self._digests):08x}{self._order.recipe.hex()[:16]}"
        with Shares(self._target, key, options) as shares:
            if options.world_size > 1:
                make_folder(self._order.output, [self._manifest.path.parent])
                shares.begin()
            for result in self._finished(run):
                made.append(_made(result))
                results.append(result)
            if options.world_size > 1:
                shares.end(made)
                return results + self._join(shares)
        self._write(made)
        return results

    def _join(self, shares: Shares) -> list[FileResult]:
        """The last rank to end writes the manifest, and again if one ends anew meanwhile."""
        used, ranks = None, range(self._options.world_size)
        while (ended := list(map(shares.share, ranks))) != used:
            if missing := self._missing(ended):
                absent = [rank for rank in missing if not shares.ends(rank, ended[rank])]
                return self._without(absent, list(filter(shares.was_started, absent)))
            used, made = ended, list[Made]([None] * len(self._names))
            for rank, share in enumerate(ended):
                made[rank :: len(ended)] = share or ()
            self._write(made)
        return []

    def _without(self, absent: list[int], dead: list[int]) -> list[FileResult]:
        """Say why there is no manifest, if any ranks are `absent`."""
        remedy = "run every rank again with `resume=True`"
        if dead:
            cause = f"is not written, as rank {', '.join(map(str, dead))} stopped before its end"
            error = FileError(self._target, "rank_missing", cause, remedy)
            result = FileResult(self._manifest.path, "failed", error=error)
            if self._options.on_result:
                self._options.on_result(result)
            return [result]
        if absent:
            cause = f"is not written until rank {', '.join(map(str, absent))} has run too"
            warn(Message("rank_missing", cause, remedy).about(self._target))
        return []

    def _missing(self, ended: list[Share]) -> list[int]:
        """The ranks that have not ended, or whose files have changed since they did."""
        missing = {rank for rank, share in enumerate(ended) if share is None}
        for at, (entry, name) in () if missing else enumerate(self._entries()):
            row, rank = divmod(at, len(ended))
            if rank != self._options.rank and (made := (ended[rank] or [])[row]):
                names = (f"{name}{label}{made[0]}" for label in self._order.labels)
                if _state(entry, [self._order.output / each for each in names]) != made[3]:
                    missing.add(rank)
        return sorted(missing)

    def _write(self, made: list[Made]) -> None:
        rows = zip(self._names, self._digests, made, strict=True)
        names = {name: line for name, line, each in rows if each}
        if self._target.exists() and (not names or self._is_out_of_reach(names)):
            cause = "is left as it was, since inputs that it lists cannot be read"
            remedy = "bring them back, or take their lines out of the input"
            warn(Message("manifest_kept", cause, remedy).about(self._target))
            return
        # Absolute, since Kaldi and lhotse start from the working folder, wherever that is.
        top = os.path.abspath(self._order.output) + os.sep  # noqa: PTH100
        for ledger, label in zip(self._ledgers, self._order.labels, strict=True) if names else ():
            written = (
                (entry, Written(name, f"{top}{name}{label}{each[0]}", *each[1:3]))
                for (entry, name), each in zip(self._entries(), made, strict=True)
                if each
            )
            with ledger.writing(names):
                self._manifest.kind.write(ledger.folder, written)
            if self._options.on_manifest:
                self._options.on_manifest(ledger.target, len(names), len(made))

    def _is_out_of_reach(self, names: dict[str, int]) -> bool:
        """Whether an entry that has been finished before has lost its input, as on another disk."""
        has_failures = len(names) < len(self._names)
        lost = self._ledgers[0].listed().keys() - names if has_failures else ()
        # A row with times and no id gets one only once its file has been opened.
        return bool(lost) and any(
            (name in lost or not entry.id) and not all(os.access(x, os.R_OK) for x in entry.files)
            for entry, name in self._entries()
        )


def _state(entry: Entry, outputs: list[Path]) -> int:
    return zlib.crc32(str([*map(stamp_of, [*map(Path, entry.files), *outputs])]).encode())


def _made(result: FileResult) -> Made:
    """From the file itself: a header can misstate the input's length, and a codec change it."""
    if result.error or result.entry is None:
        return None
    try:
        info = audio_info(result.outputs[0])
    except FileError as error:  # as when it has been moved away since
        warn(error.message.but(remedy="it is left out of the manifest"))
        return None
    return result.outputs[0].suffix, info.rate, info.frames, _state(result.entry, result.outputs)
