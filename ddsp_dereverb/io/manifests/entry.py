"""One line of a manifest, whatever its kind."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

from ddsp_dereverb.errors import FileError, InputError, Message, describe
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.text import NOT_UNICODE

# Seconds by which a manifest may round its times.
ROUNDING = 0.05
COMMAND = Message(
    "is_command",
    "is a command other than a plain decoding by flac, sox, ffmpeg or sph2pipe, and none is run",
    "write its audio to a file, and list that",
)


class Source(NamedTuple):
    """A file as the manifest spells it, and which of its channels, from 0. None is all.

    A decoder's command can also ask for a number of channels, its `width`, and for a `rate`.
    """

    name: str
    channels: tuple[int, ...] | None = None
    width: int | None = None
    rate: int | None = None

    def picked(self, channels: tuple[int, ...] | None) -> "Source":
        """Some of the channels that it gives."""
        if channels is None or (self.width == 1 and channels == (0,)):
            return self
        if max(channels) >= (self.width or len(self.channels or ()) or math.inf):
            raise bad_line(f"its command gives no channel {max(channels) + 1}")
        own = tuple(self.channels[at] for at in channels) if self.channels else channels
        return self._replace(channels=own, width=None)


class Written(NamedTuple):
    """The file that was made from an entry. `name` is its own within the output folder."""

    name: str
    path: str
    rate: int
    frames: int

    @property
    def seconds(self) -> float:
        return self.frames / self.rate


@dataclass(slots=True, eq=False)
class Entry:
    """`duration` seconds of audio from `offset` on, or with an `error` a line that is of no use.

    Attributes:
        manifest, line: Where it is written. Lines count from 1.
        id: The manifest's, if `has_id`. Otherwise the file's stem, and any offset in milliseconds.
        sources: The files whose channels it has, side by side. Only JSON can name several.
        duration: None is up to the end.
        is_rounded: Whether a `duration` near the file's own stands for the whole file.
        in_samples: Whether the line gives its times so.
        text: The transcript, if there is one.
        record: All fields of a line of JSON, or of a table's row.
    """

    manifest: Path
    line: int
    id: str = ""
    has_id: bool = False
    sources: tuple[Source, ...] = ()
    offset: float = 0.0
    duration: float | None = None
    is_rounded: bool = False
    in_samples: bool = False
    text: str | None = None
    record: dict[str, Any] | None = None
    error: FileError | None = None

    def __str__(self) -> str:
        return self.id or self.place

    @property
    def path(self) -> Path:
        """The first file, or the manifest if the line names none."""
        return Path(locate(self.sources[0].name, self.manifest)) if self.sources else self.manifest

    @property
    def files(self) -> list[str]:
        return [locate(source.name, self.manifest) for source in self.sources]

    @property
    def channels(self) -> tuple[int, ...] | None:
        """Those of `path`, from 0. None is all."""
        return self.sources[0].channels if self.sources else None

    @property
    def place(self) -> str:
        return f"{self.manifest}:{self.line}"

    def blamed(self, error: Exception) -> FileError:
        """`error` as one that starts with this line."""
        if isinstance(error, FileError) and error.path == self.place:
            return error
        problem = describe(error, self.path if self.sources else None)
        if problem.code == "no_such_file" and re.search("[\udc80-\udcff]", str(self.path)):
            problem = NOT_UNICODE
        blamed = FileError(self.place, problem)
        if not isinstance(error, InputError):  # only a surprise is worth the memory of a traceback
            blamed.__cause__ = error
        return blamed

    def fail(self, error: InputError) -> None:
        self.error = FileError(self.place, error.message)


def file_of(source: Path | Entry) -> Path:
    return source.path if isinstance(source, Entry) else source


def said_of(source: PathLike | Entry, message: str) -> Message:
    """`message`, starting with the file, and before that with the line that names it."""
    if isinstance(source, Entry):
        return Message.of(message).about(source.path).about(source.place)
    return Message.of(message).about(source)


def keys_of(source: Path | Entry) -> dict[str, Any]:
    """What a row of results starts with."""
    if isinstance(source, Entry):
        return {"file": str(source.path), "id": source.id or None, "entry": source.place}
    return {"file": str(source)}


def split(name: str) -> tuple[str, str]:
    """The folder and the rest. In strings, since a million `Path`s take many seconds."""
    at = max(name.rfind("/"), name.rfind(os.sep)) + 1
    return name[:at], name[at:]


def locate(name: str, manifest: Path, folders: Sequence[str] = ()) -> str:
    """From `folders`, the working folder, as in Kaldi and lhotse, or the manifest's, as in NeMo."""
    if name.startswith("~/"):
        name = os.path.expanduser(name)  # noqa: PTH111
    places = [name]
    if not name.isascii():  # macOS spells an accent in two characters, and others in one
        places += [x for x in (normalize("NFC", name), normalize("NFD", name)) if x != name]
    if not (name.startswith("/") or os.path.isabs(name)):  # noqa: PTH117
        starts = [*(f"{folder}/" for folder in folders), "", split(str(manifest))[0]]
        places = [start + each for start in starts for each in places]
    return next(filter(os.path.lexists, places), name) if places[1:] else name


def is_file(name: str, manifest: Path) -> bool:
    return os.path.isfile(locate(name.strip("\"'"), manifest))  # noqa: PTH113


def bad_line(cause: str, remedy: str = "correct or remove the line") -> InputError:
    return InputError("bad_line", cause, remedy)


def file_name(value: object) -> str:
    """`value` if it can name a file here, without the quotes of a path that was copied."""
    if not isinstance(value, str) or not (name := value.strip()) or not _is_path(name):
        raise bad_line(f"has {value!r:.60} where the path of a file belongs")
    if name.endswith("|") or name.startswith(("|", "pipe:")):
        raise InputError(COMMAND)
    if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'":
        name = name[1:-1]
    if "://" in name:
        raise bad_line("names a URL, which is never fetched", "download it, and list the file")
    return name


def _is_path(name: str) -> bool:
    try:
        return "\0" not in name and (name.isascii() or bool(os.fsencode(name)))
    except UnicodeError:
        return False


def seconds(value: Any, what: str) -> float:
    if isinstance(value, str) and "," in value and not re.fullmatch(r"\s*[1-9]\d{,2},\d{3}", value):
        value = value.replace(",", ".")  # unless it could set thousands apart
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 <= number < 1e9:
        raise bad_line(f"its {what} is {value!r:.60}", "give seconds from 0 up, as in 1.25")
    return number
