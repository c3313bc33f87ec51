"""Running jobs through Hydra's own launchers and sweepers."""

import json
import logging
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TextIO

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ddsp_dereverb.errors import InputError, Message, bad_setting
from ddsp_dereverb.io.atomic import nearest_existing
from ddsp_dereverb.resources import find_beside_user, names_in
from ddsp_dereverb.training.config import Request, given
from ddsp_dereverb.training.jobs import check_folder, is_default, settle
from ddsp_dereverb.training.settings import as_names
from ddsp_dereverb.training.targets import NAMING_KEYS, allowing

Row = dict[str, Any]
# Does one run. It returns its results, and the number that a sweeper optimises.
Work = Callable[[DictConfig], tuple[Row, float]]
SWEEP_SETTINGS = ("hydra.sweep", "hydra.launcher", "hydra/launcher", "hydra/sweeper")


@dataclass
class HydraTask:
    """Hydra's task function. Sweepers keep only its number, so the results go to `outbox`."""

    work: Work
    multirun: bool
    outbox: Path
    code_folders: list[Path]

    def __call__(self, config: DictConfig) -> float:
        try:
            settle(config, self.multirun)
            find_own_code(config, self.code_folders)
            with redirect_stdout(sys.stderr):
                row, objective = self.work(config)
        except Exception as error:
            self.post({"run_dir": HydraConfig.get().runtime.output_dir, "error": Message.of(error)})
            raise
        self.post(row)
        return objective

    def post(self, row: Row) -> None:
        job = HydraConfig.get()
        row = row | {"overrides": list(job.overrides.task)}
        if "error" in row:
            row["error"] = row["error"].record()
        path = self.outbox / f"{job.job.num if self.multirun else 0:09}.json"
        # A job on a cluster can outlive the command that submitted it.
        with suppress(FileNotFoundError):
            path.write_text(json.dumps(row, default=str), "utf-8")


def collect(outbox: Path) -> list[Row]:
    """What was posted. Each row keeps only the `overrides` that set it apart from another."""
    rows = [json.loads(path.read_text("utf-8")) for path in sorted(outbox.glob("*.json"))]
    shared = set.intersection(*(set(row["overrides"]) for row in rows)) if rows else set()
    for row in rows:
        row["overrides"] = [each for each in row["overrides"] if each not in shared]
    return [row | {"error": Message(**row["error"])} if "error" in row else row for row in rows]


def find_own_code(config: DictConfig, folders: Sequence[Path]) -> None:
    plain: Any = OmegaConf.to_container(config)
    for name in (*names_in(plain, NAMING_KEYS), *as_names(plain.get("trust"))):
        for folder in folders:
            find_beside_user(name, folder)


class WithoutJobBanner:
    """stderr without the line that Hydra puts before a job's error, which speaks for itself."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if text.startswith("Error executing job") else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def logging_restored() -> Iterator[None]:
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        yield
    finally:
        for handler in set(root.handlers) - set(handlers):
            handler.close()
        root.handlers[:] = handlers
        root.setLevel(level)


@contextmanager
def no_trace_of_a_mistake(folder: Path) -> Iterator[None]:
    """Hydra makes the folder before the job has checked its settings."""
    folder = folder.absolute()
    existing = nearest_existing(folder)
    try:
        yield
    except Exception:
        if folder != existing and not (folder / "config.yaml").exists():
            shutil.rmtree(folder / ".hydra", ignore_errors=True)
            for log in folder.glob("*.log"):
                log.unlink()
            with suppress(OSError):
                for made in takewhile(existing.__ne__, (folder, *folder.parents)):
                    made.rmdir()
        raise


def check_mode(overrides: Sequence[str], master: DictConfig, multirun: bool) -> None:
    """Hydra passes over the settings of the mode that it is not in."""
    if multirun and "hydra.run.dir" in given(overrides):
        raise bad_setting("hydra.run.dir is for a single run", "give hydra.sweep.dir")
    keys = [key for key in given(overrides) if key.startswith(SWEEP_SETTINGS)]
    keys += ["a launcher"] * (master.hydra.runtime.choices["hydra/launcher"] != "basic")
    if keys and not multirun:
        raise InputError("needs_multirun", f"{keys[0]} is for sweeps", "pass `multirun=True`")


def sweep_folders(request: Request, master: DictConfig) -> list[str]:
    """Check the jobs that are known in advance, and give any override that keeps them apart."""
    numbered = ["hydra.sweep.subdir='${job_folder:}-${hydra.job.num}'"]
    is_ours = is_default(master, "dir") and is_default(master, "subdir")
    if not master.hydra.sweeper._target_.endswith(".BasicSweeper"):
        return numbered * (is_ours and not master.run_dir)
    folders = [check_folder(job) for job in request.jobs(request.runs(True), multirun=True)]
    if is_ours and master.run_dir and len(folders) == 1:
        return ["hydra.sweep.subdir=."]
    clash = len(set(folders)) < len(folders)
    if clash and not is_ours:
        raise bad_setting("jobs would share a folder", "put ${hydra.job.num} in hydra.sweep.subdir")
    return numbered * clash


def launch(request: Request, work: Work, multirun: bool, config_dir: Path | None) -> list[Row]:
    """The results of each job. In a sweep, those of a job that failed are its `error`."""
    folders = [Path.cwd(), *([config_dir.absolute()] if config_dir else [])]
    log: Any = WithoutJobBanner(sys.stderr)
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(log))
        stack.enter_context(redirect_stderr(log))
        master, shared = request.controller(), None
        multirun = multirun or master.hydra.mode == RunMode.MULTIRUN
        check_mode(request.overrides, master, multirun)
        find_own_code(master, folders)
        stack.enter_context(allowing(OmegaConf.to_container(master.hydra)))
        if multirun:
            request.overrides += [*sweep_folders(request, master), "hydra.mode=MULTIRUN"]
            HydraConfig().set_config(master)
            shared = Path(master.hydra.sweep.dir).absolute()
            shared.mkdir(parents=True, exist_ok=True)
        else:
            (config,) = request.jobs(request.runs(False), multirun=False)
            stack.enter_context(no_trace_of_a_mistake(check_folder(config)))
        outbox = Path(stack.enter_context(TemporaryDirectory(prefix=".results-", dir=shared)))
        run = request.hydra.multirun if multirun else request.hydra.run
        try:
            with logging_restored():  # which closes the log, or Windows could not remove it
                run(request.name, HydraTask(work, multirun, outbox, folders), request.overrides)
        except Exception as error:
            if not multirun or all(row.get("error") != str(error) for row in collect(outbox)):
                raise
        return collect(outbox)


def show(
    request: Request, cfg: str | None, package: str | None, resolve: bool, info: str | None
) -> None:
    """Hydra's own `--cfg` and `--info`."""
    with logging_restored(), allowing({}):
        if cfg:
            request.hydra.show_cfg(request.name, request.overrides, cfg, package, resolve)
        else:
            request.hydra.show_info(info or "all", request.name, request.overrides)
