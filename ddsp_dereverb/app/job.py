"""A tab's job: the files that wait or are in work, on a thread that can be watched and stopped."""

import secrets
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from ddsp_dereverb.app.settings import Settings
from ddsp_dereverb.app.store import Json
from ddsp_dereverb.app.tabs import Workspace
from ddsp_dereverb.app.takes import MP4, Result, Take
from ddsp_dereverb.batches import BatchOptions, FileResult

# Shorter files share a run, to fill the cores. A longer one has its own, and so can stop alone.
LONG_SECONDS = 120


@dataclass
class Run:
    """One call of the library. `done` and `total` are seconds of audio."""

    takes: list[Take]
    settings: Settings
    total: float
    done: float = 0.0
    began: float = 0.0
    advanced: float = 0.0
    cancel: threading.Event = field(default_factory=threading.Event)

    def advance(self, done: float, total: float) -> None:
        self.done, self.total, self.advanced = done, total, monotonic()
        if not done:
            self.began = self.advanced

    def seconds_left(self, later: float) -> float | None:
        """At the pace so far, with `later` seconds of audio to follow. None until there is one."""
        if not self.done:
            return None
        pace = (self.advanced - self.began) / self.done
        return max(self.began + pace * (self.total + later) - monotonic(), 0.0)


def company(take: Take) -> object:
    """Equal for files that can share a run."""
    is_alone = take.seconds > LONG_SECONDS or take.lossy_format in MP4
    return take if is_alone else (take.tried, take.lossy_format)


class Job:
    """Call it under the workspace's lock. Results are kept as they come, with or without a page."""

    def __init__(
        self, workspace: Workspace, work: Callable[[Run, Path, BatchOptions], None], label: str
    ) -> None:
        """`label` joins each output's name, so that a download is not saved over its take."""
        self.workspace, self._work, self._label = workspace, work, label
        self.run: Run | None = None
        self.finished: dict[Take, bool] = {}  # of all that were ordered since it was dismissed

    @property
    def busy(self) -> list[Take]:
        return [take for take in self.finished if take.busy]

    def order(self, take: Take, settings: Settings) -> None:
        if not (take.busy and take.tried == settings):
            self.withdraw(take)
            take.busy, take.tried, take.problem, self.finished[take] = True, settings, None, False
            self.workspace.turns.submit(self._take_turn)
            take.save()

    def withdraw(self, take: Take) -> None:
        """Any others of its run start again."""
        if take.busy and self.run and take in self.run.takes:
            self.run.cancel.set()
        take.busy, take.tried = False, take.result.settings if take.result else None

    def dismiss(self) -> None:
        if not self.busy:
            self.finished = {}

    def _take_turn(self) -> None:
        with self.workspace.lock:
            if self.workspace.closing.is_set() or not (busy := self.busy):
                return
            takes = [take for take in busy if company(take) == company(busy[0])]
            assert takes[0].tried
            self.run = run = Run(takes, takes[0].tried, sum(take.seconds for take in takes))
            self.workspace.cancel = run.cancel
        options = BatchOptions(
            keep_video=True, on_progress=run.advance, on_result=self._end, cancel=run.cancel
        )
        try:
            with self.workspace.store.draft() as folder:
                self._work(run, folder, options)
        except CancelledError:
            pass
        except Exception as error:
            for take in [] if run.cancel.is_set() else takes:  # its input may have been removed
                self._end(FileResult(take.path, "failed", error=error))
        finally:
            self.run = None
        self.workspace.turns.submit(self._take_turn)

    def _end(self, file: FileResult) -> None:
        with self.workspace.lock:
            run = self.run
            assert run
            take = next(take for take in run.takes if take.path == file.file)
            if not (take.busy and take.tried == run.settings):
                return
            take.busy = False
            try:
                if file.error:
                    raise file.error
                self._keep(take, file, run.settings)
            except Exception as error:
                line = self.workspace.explain(error, take.path.name)
                take.problem = line.removeprefix(f"{take.path.name}: ")
                with suppress(OSError):  # the disk may be full
                    take.save()

    def _keep(self, take: Take, file: FileResult, settings: Settings) -> None:
        """The earlier result goes only once the record names the new one."""
        (folder := take.folder / f"result-{secrets.token_hex(6)}").mkdir()
        outputs = [f"{folder.name}/{path.stem}{self._label}{path.suffix}" for path in file.outputs]
        for path, name in zip(file.outputs, outputs, strict=True):
            path.rename(take.folder / name)
        warnings, notes = ([each.record() for each in said] for said in (file.warnings, file.notes))
        found = file.status, file.method, file.music, file.sounds, warnings, notes
        take.result, self.finished[take] = Result(settings, outputs, *found), True
        take.save()
        for earlier in set(take.folder.glob("result-*")) - {folder}:
            shutil.rmtree(earlier, ignore_errors=True)

    def progress(self) -> Json | None:
        """In seconds. None once the job has ended."""
        run, busy = self.run, self.busy
        if not (busy or (run and run.cancel.is_set())):
            return None
        rest = [take for take in self.finished if not (run and take in run.takes)]
        later = sum(take.seconds for take in rest if take.busy)
        past = sum(take.seconds for take in rest) - later
        return {
            "names": [take.path.name for take in busy],
            "waiting": not run,
            "done": past + (run.done if run else 0),
            "total": past + (run.total if run else 0) + later,
            "left": run and run.seconds_left(later),
        }

    def outcome(self) -> list[tuple[str, str]]:
        """What there is to say of a job that has ended: the kind of each line, and its words."""
        if self.busy:
            return []
        count, failed = len(self.finished), [take for take in self.finished if take.problem]
        lines = [("error", f"{take.path.name}: {take.problem}") for take in failed]
        if len(failed) > 1:
            lines = [("error", f"{len(failed)} of {count} files failed. The list says why.")]
        unfinished = [take for take, is_done in self.finished.items() if not is_done]
        if len(unfinished) > len(failed):
            done = count - len(unfinished)
            lines.append(("warning", f"Cancelled, with {done} of {count} finished."))
        if any(take.result for take in unfinished):
            lines.append(("warning", "Files that were not finished keep their earlier result."))
        return lines
