"""What all commands share: results on stdout, problems on stderr, one line each."""

import functools
import gc
import io
import json
import math
import os
import signal
import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
from tabulate import tabulate

from ddsp_dereverb import errors
from ddsp_dereverb.cli.remedies import for_command
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message
from ddsp_dereverb.interrupts import stopping_on


def allow_any_text() -> None:
    """Redirected output on Windows is in a code page, which has no `Ł` for a file's name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            as_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            encoding = stream.encoding if as_chosen else "utf-8"
            # Only with that handler does a name in no known encoding come out as it went in.
            exact = stream.errors == "surrogateescape" and encoding.lower() == "utf-8"
            stream.reconfigure(
                encoding=encoding, errors=stream.errors if exact else "backslashreplace"
            )


def describe_passed_over(files: Sequence[Path]) -> str:
    kinds = Counter(
        "linked folder" if file.is_dir() else file.suffix.lower() or "without suffix"
        for file in files
    )
    counts = [f"{count} {kind}" for kind, count in kinds.most_common()]
    listed = ", ".join(counts[:5] + ["..."] * (len(counts) > 5))
    return f"{len(files)} passed over ({listed}; name one to have it tried)"


def warn(message: str) -> None:
    click.echo(f"warning: {for_command(message)}", err=True)


def describe(error: Exception, path: Path | None = None) -> Message:
    return for_command(errors.describe(error, path))


def complain(error: Exception, path: Path | None = None) -> Message:
    """Print an error, with its traceback under `--debug`, and return its line."""
    if click.get_current_context().params["debug"]:
        traceback.print_exception(error)
    line = describe(error, path)
    click.echo(f"error: {line}", err=True)
    return line


@contextmanager
def wrong_call() -> Iterator[None]:
    """Within it, a refusal that blames no file is a mistake in the options, with exit status 2."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise click.UsageError(describe(error)) from error


@contextmanager
def importing(module: str) -> Iterator[None]:
    """Without the garbage collector, which would search its lasting objects again and again."""
    with ExitStack() as afterwards:
        if module not in sys.modules and gc.isenabled():
            gc.disable()
            afterwards.callback(gc.enable)
            afterwards.callback(gc.freeze)
        yield


@contextmanager
def one_line_warnings(kind: type[Warning] = AudioWarning) -> Iterator[Iterable[Message]]:
    """Print and list each different warning once, without Python's file name and source line."""
    seen: dict[Message, None] = {}
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, kind):
            show_others(message, category, *args, **kwargs)
        elif (line := Message.of(message)) not in seen:
            seen[line] = None
            warn(line)

    with warnings.catch_warnings(action="always", category=AudioWarning):
        warnings.showwarning = show
        yield seen.keys()


def guarded(run: Callable[..., None], needs_torch: bool = True) -> Callable[..., None]:
    """Add `--debug` to a command, and turn what it raises into one line and exit status 1."""

    @click.option("--debug", is_flag=True, help="Show the traceback of an error.")
    @functools.wraps(run)
    def wrapper(debug: bool, **given: Any) -> None:
        try:
            if needs_torch:
                with importing("torch"):
                    import torch  # noqa: F401
            with stopping_on(signal.SIGINT, KeyboardInterrupt()), one_line_warnings():
                run(**given)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            complain(error)
            raise SystemExit(1) from error

    return wrapper


def title(source: object) -> str:
    """A file's path or an entry's id, with whatever cannot be printed replaced."""
    if isinstance(source, Path):
        return click.format_filename(source)
    return "".join(letter if letter.isprintable() else "?" for letter in str(source))


def exit_if_failed(rows: Iterable[dict[str, Any]]) -> None:
    if any(row.get("error") for row in rows):
        raise SystemExit(1)


def plain(value: Any) -> Any:
    """`value` in JSON's types, with null for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Message):
        return for_command(value)
    return str(value) if isinstance(value, Path) else value


def with_codes(row: dict[str, Any]) -> dict[str, Any]:
    """Beside each key that holds messages, one that holds their codes."""
    codes: dict[str, Any] = {}
    for key in ("error", "reason"):
        if key in row:
            codes[f"{key}_code"] = row[key] and Message.of(row[key]).code
    for key in ("warning", "note"):
        if f"{key}s" in row:
            codes[f"{key}_codes"] = [Message.of(line).code for line in row[f"{key}s"]]
    if isinstance(row.get("reasons"), dict):
        codes["reason_codes"] = {name: Message.of(why).code for name, why in row["reasons"].items()}
    return row | codes


def print_json(rows: Sequence[dict[str, Any]]) -> None:
    click.echo(json.dumps(plain(list(map(with_codes, rows))), indent=2))


def print_table(rows: Iterable[Any], headers: Sequence[str] = "keys") -> None:
    """Of dicts, or lists with `headers`. Cells stay as given, so a file `007` keeps its name."""
    click.echo(tabulate(rows, headers, missingval="-", disable_numparse=True))
