"""One input: the form of its outputs, the record that they carry, and which are still due.

A record is a digest of what an output was made from and how, and tells nothing else.
"""

import base64
import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.io.atomic import (
    IS_AN_INPUT,
    PathLike,
    check_output,
    identity,
    make_folder,
    restrict,
)
from ddsp_dereverb.io.audio import audio_info, exact_info
from ddsp_dereverb.io.formats import REMUX_FORMATS, AudioInfo, keeps_container, output_format
from ddsp_dereverb.io.manifests import Entry, open_audio
from ddsp_dereverb.io.marks import record_of
from ddsp_dereverb.io.reader import CHANGED, AudioReader
from ddsp_dereverb.io.remux import Remux, plan_remux

# A record is this and nine more characters, since an MP3 has no room for a longer one.
VERSION = "1"
# The options that change an output by more than rounding.
_OF_OUTPUTS = (
    *("suffix", "subtype", "track", "keep_video", "keep_location"),
    *("channels", "makeup", "link", "loudness", "half"),
)
_OF_TORCH = vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}

# Seconds by which coding can lengthen a video's sound, and resampling any other.
_CODEC_DELAY, _ROUNDING = 0.2, 0.001


def recipe_of(task: object, options: BatchOptions) -> bytes:
    """A digest of this release, the options, and all the weights and settings that `task` holds."""
    digest, settings = hashlib.sha256(), [getattr(options, name) for name in _OF_OUTPUTS]
    for part in _described([version("ddsp-dereverb"), settings, task], ()):
        digest.update(part.encode(errors="surrogatepass") if isinstance(part, str) else part)
        digest.update(b"\0")
    return digest.digest()


def _described(value: Any, within: tuple[int, ...]) -> Iterator[str | bytes]:
    """By content, and so alike in every process. `within` are the objects that hold it."""
    if isinstance(value, Tensor):
        yield f"{value.dtype} {value.shape}"
        yield value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()
    elif isinstance(value, np.ndarray | np.generic):
        yield value.tobytes()
    elif isinstance(value, int | float):
        yield repr(float(value))
    elif id(value) not in within:
        parts = _parts(value)
        yield f"{getattr(value, '__qualname__', type(value).__qualname__)} {len(parts)}"
        for part in parts:
            yield from [part] if isinstance(part, str) else _described(part, (*within, id(value)))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | dict):
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if callable(value) and not isinstance(value, nn.Module):
        return []
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if hasattr(value, "__dict__"):
        return [(name, each) for name, each in vars(value).items() if name not in _OF_TORCH]
    return [repr(value)]


def record_for(content: Iterable[bytes], recipe: bytes, is_stopped: Callable[[], bool]) -> str:
    digest = hashlib.sha256(recipe)
    for part in content:
        if is_stopped():
            raise CancelledError
        digest.update(part)
    return VERSION + base64.b32encode(digest.digest())[:9].decode().lower()


class Order(NamedTuple):
    """What a run was asked for. Each input gets one output per label: NAME + label + SUFFIX."""

    output: Path
    labels: Sequence[str]
    options: BatchOptions
    recipe: bytes


@dataclass
class Job:
    """Unless it has an `error`, `target` is the form of its `outputs`.

    `pending` are the outputs still to be written, and `replaces` says whether old ones may go.
    `remux` is set if they are copies of the input with a new sound track. With an `entry`, the
    input is the part of `source` that a manifest names.
    """

    source: Path
    order: Order
    root: Path | None = None
    entry: Entry | None = None
    error: Exception | None = None
    target: AudioInfo | None = None
    remux: Remux | None = None
    outputs: list[Path] = field(default_factory=list)
    pending: list[Path] = field(default_factory=list)
    replaces: bool = False
    _stamp: tuple[int, int] | None = None
    _is_part: bool = False
    _record: str = ""

    @property
    def seconds(self) -> float:
        """Of the work that is left."""
        return self.target.seconds if self.target and self.pending else 0.0

    @property
    def sources(self) -> list[Path]:
        """The files that no output may be more open than."""
        own = [*map(Path, self.entry.files), self.entry.manifest] if self.entry else [self.source]
        return [*own, *self.order.options.references]

    @contextmanager
    def failing(self) -> Iterator[None]:
        """What goes wrong within costs only this job."""
        try:
            yield
        except CancelledError:
            raise
        except Exception as error:
            self.error = error

    @contextmanager
    def reader(self) -> Iterator[AudioReader]:
        """Each pass must find the same file, though a batch can take hours."""
        self.check_unchanged()
        with open_audio(self.entry or self.source, self.order.options.track) as reader:
            found, due = reader.info, self.target or reader.info
            if (found.rate, found.channels) != (due.rate, due.channels):
                raise FileError(self.source, CHANGED)
            yield reader

    def check_unchanged(self) -> None:
        if self._stamp and stamp_of(self.source) not in (None, self._stamp):
            raise FileError(self.source, CHANGED)

    def choose_form(self, suffix: str | None, to_file: bool = False) -> str | None:
        """Set `target`. Returns the suffix of the outputs, unless that is the input's."""
        options, self._stamp = self.order.options, stamp_of(self.source)
        with self.reader() as reader:
            source, self._is_part = reader.info, not reader.is_whole
            if options.keep_video and not to_file and reader.decoder and reader.decoder.has_picture:
                suffix = self.source.suffix.lower()
                with suppress(InputError):
                    self._plan_remux(reader, suffix)
                suffix = suffix if self.remux else ".mkv"  # which holds nearly everything
            if not self.remux:
                self._plan_remux(reader, suffix)
        if self.order.labels[1:] and source.subtype in ("ULAW", "ALAW"):
            source = replace(source, subtype="PCM_16")  # companded stems would not sum to the input
        if self.remux:
            self.target = replace(source, format="WAV", subtype=self.remux.subtype)
        else:
            self.target = output_format(source, suffix, options.subtype)
        if suffix is None and keeps_container(source):
            return None
        return ".wav" if suffix in (None, ".rf64") else suffix

    def _plan_remux(self, reader: AudioReader, suffix: str | None) -> None:
        if suffix is not None and suffix in REMUX_FORMATS:
            subtype, keep_location = self.order.options.subtype, self.order.options.keep_location
            self.remux = plan_remux(reader.path, reader.decoder, suffix, subtype, keep_location)

    def find_pending(self, protected: set[int]) -> None:
        """`protected` are the `identities` of files that are never replaced."""
        with self.failing():
            for path in self.outputs:
                if identities([path]) & protected:
                    raise FileError(path, IS_AN_INPUT)
            self.pending = list(filter(self._is_due, self.outputs))

    def _is_due(self, path: Path) -> bool:
        options = self.order.options
        if options.resume and path.is_file() and (record := record_of(path)):
            if record == self.record(options.is_cancelled) and self._is_complete(path):
                restrict(path, self.sources)
                return False
            self.replaces = True
        else:
            check_output(path, overwrite=options.overwrite)
        return True

    def _is_complete(self, path: Path) -> bool:
        """A copy that was cut short can still have its record, and its length in its header."""
        assert self.target is not None
        with suppress(FileError):
            if self.remux:
                done, due = (audio_info(x, track=self.remux.track) for x in (path, self.source))
                return abs(done.seconds - due.seconds) < _CODEC_DELAY
            done = audio_info(path)
            with AudioReader(path) as reader:
                if not len(reader.stretch(max(done.frames - 1, 0), 1)) or reader.warnings:
                    return False
            if done.frames == self.target.frames:
                return True
            with self.reader() as reader:  # whose header can be wrong
                return abs(done.seconds - exact_info(reader).seconds) < _ROUNDING
        return False

    def record(self, is_stopped: Callable[[], bool]) -> str:
        """What its outputs carry. The first call reads the input."""
        self._record = self._record or record_for(self._content(), self.order.recipe, is_stopped)
        return self._record

    def _content(self) -> Iterator[bytes]:
        """The samples of a part, or all bytes of a whole file, whose tags are handed on."""
        if self._is_part:
            with self.reader() as reader:
                yield f"{reader.info.rate} {reader.info.channels}".encode()
                yield from map(np.ndarray.tobytes, reader.pieces())
        else:
            with self.source.open("rb") as file:
                yield from iter(partial(file.read, 1 << 20), b"")

    def make_folders(self) -> None:
        """A private folder guards the files in it, so its counterpart is as private."""
        if self.outputs[0].parent.is_dir():
            return
        paths = (path.absolute().parents for path in (self.outputs[0], *self.sources))
        for folder, *counterparts in reversed(list(zip(*paths, strict=False))):
            make_folder(folder, counterparts)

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
