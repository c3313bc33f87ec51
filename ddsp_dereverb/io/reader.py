"""Reading any audio file from start to end in bounded memory."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
import soundfile

from ddsp_dereverb.acoustics.kinds import wrong_kind
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import PathLike, note_input
from ddsp_dereverb.io.containers import xiph
from ddsp_dereverb.io.containers.decoder import WORTH_SEEKING, Decoder
from ddsp_dereverb.io.containers.tracks import check_track, outline_of
from ddsp_dereverb.io.containers.views import View, read_at
from ddsp_dereverb.io.formats import LOSSY_SUBTYPES, OGG_TO_WAVE_ORDER, AudioInfo, check_limits
from ddsp_dereverb.io.measurements import stored_kind

PIECE_SAMPLES = 1 << 18
_UNKNOWN_LENGTH = 1 << 62
_LARGEST_SAMPLE = float(np.finfo(np.float32).max)
_LARGEST_HEADER = 1 << 13
CHANGED = Message("changed", "changed during the run", "run it again once it is complete")
_IS_MATLAB = Message(
    "matlab_file", "is a MATLAB file, whose rate cannot be told", "save it as WAV with audiowrite"
)
_NO_AUDIO = Message("empty", "holds no audio", "record or export it again")


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which makes MP3 click and fails on a streamed FLAC."""

    def seekable(self) -> bool:
        return False

    def can_seek(self) -> bool:
        return bool(super().seekable())


class AudioReader:
    """One pass over a file. `info.frames` is the header's word, which `pieces` does not rely on.

    libsndfile reads plain files. `decoder` reads the others, and takes over where it stops early.
    `track` counts the sound tracks from 1. `warnings` is complete after the last piece.
    """

    # A reader of a part of a file says otherwise.
    is_whole = has_all_channels = True

    def __init__(self, path: PathLike, track: int | None = None) -> None:
        self.path = Path(path)
        self.warnings: list[str] = []
        self.decoder: Decoder | None = None
        self._order: list[int] | None = None
        with ExitStack() as resources:
            file = resources.enter_context(_opened(self.path))
            if not (info := self._open_plain(file, resources)):
                self.decoder = Decoder(self.path, resources, track)
                info, self.warnings = self.decoder.info, self.decoder.warnings
            elif track is not None:
                check_track(self.path, track, 1)
            self.info: AudioInfo = info
            check_limits(self.path, self.info.rate, self.info.channels)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def _open_plain(self, file: BinaryIO, resources: ExitStack) -> AudioInfo | None:
        if not (outline := outline_of(self.path)).plain:
            return None
        view = next((View(file, part) for part in outline.parts if part.header), None)
        start = outline.parts[0].start if outline.format == "mp3" else 0
        source = view or _descriptor(self.path, start)
        try:
            self._sound = sound = resources.enter_context(_ForwardOnly(source))
        except soundfile.LibsndfileError:
            return None
        if sound.format in ("MAT4", "MAT5"):  # libsndfile would make up a rate
            raise FileError(self.path, _IS_MATLAB)
        if sound.format == "VOC" or (sound.subtype.startswith("MPEG") and outline.format != "mp3"):
            return None  # it would play the heads of blocks, or stop at a guessed length
        if not sound.frames and self.path.stat().st_size > _LARGEST_HEADER and not view:
            return None
        # Of these two, only libsndfile's log tells.
        if outline.cut_short or (sound.format in ("W64", "AU") and "should be" in sound.extra_info):
            cause = "its header states the wrong size, as after a crash or a broken copy"
            done = f"read the {sound.frames / sound.samplerate:.2f} s that are there"
            self.warnings.append(Message("wrong_header", f"{cause}; {done}"))
        if sound.format == "OGG" and xiph.ogg_layout(file, sound.channels).mask:
            self._order = OGG_TO_WAVE_ORDER.get(sound.channels)
        frames = sound.frames if sound.frames < _UNKNOWN_LENGTH else 0
        container = "RF64" if view and read_at(file, 0, 4) in (b"RF64", b"BW64") else sound.format
        return AudioInfo(sound.samplerate, sound.channels, frames, container, sound.subtype)

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Frames `start` to `stop`, as finite float64 `(time, channel)` in WAV's channel order."""
        size, position = PIECE_SAMPLES // self.info.channels, start
        if wanted := (self.info.frames if stop is None else stop - start):
            size = min(size, max(wanted, self.info.rate // 4))
        stream = self.decoder.pieces(size, start) if self.decoder else self._read(size, start)
        # Near the end it reads on, since the warnings come last.
        ends_early = stop is not None and abs(stop - self.info.frames) > self.info.rate
        for piece in stream:
            if not len(piece := piece if stop is None else piece[: stop - position]):
                continue
            if not peak(piece) <= _LARGEST_SAMPLE:
                at = position + np.argmin((np.abs(piece) <= _LARGEST_SAMPLE).all(1))
                problem = f"has samples that are not finite (NaN or infinity) at {self._time(at)}"
                raise FileError(self.path, "not_finite", problem, "export it again")
            position += len(piece)
            yield piece
            if ends_early and position == stop:
                break
        if not position:
            raise FileError(self.path, _NO_AUDIO)

    def opening(self, frames: int, channels: int | None = None) -> np.ndarray:
        """Up to `frames` from the start, of the first `channels`, as float32 `(channel, time)`."""
        return np.ascontiguousarray(self.stretch(0, frames, channels).T)

    def stretch(self, start: int, frames: int, channels: int | None = None) -> np.ndarray:
        """Up to `frames` from `start`, as float32 `(time, channel)`."""
        pieces = chain([np.empty((0, self.info.channels))], self.pieces(start, start + frames))
        return np.concatenate([piece[:, :channels].astype(np.float32) for piece in pieces])

    def _read(self, size: int, start: int) -> Iterator[np.ndarray]:
        # To seek in an MP3, libsndfile walks through all the frames before.
        if self.info.format == "MP3" and start > WORTH_SEEKING * self.info.rate:
            for piece in self._decode_rest(start, size):
                yield piece[: max(self.info.frames - start, 0)]
                start += len(piece)
            return
        position, failed = 0, False
        try:
            # A lossy codec needs what came before.
            first = start - self.info.rate * (self.info.format in LOSSY_SUBTYPES)
            if (first := min(first, self._sound.frames - 1)) > 0 and self._sound.can_seek():
                position = self._sound.seek(first)
            while len(piece := self._sound.read(size, always_2d=True)):
                piece, position = piece[max(start - position, 0) :], position + len(piece)
                yield piece if self._order is None else piece[:, self._order]
        except soundfile.LibsndfileError:
            failed = True
        if failed or (position < self.info.frames and self.info.format == "FLAC"):
            yield from self._decode_rest(max(position, start), size)
        elif position < self.info.frames - self.info.rate // 10:
            stated = self._time(self.info.frames)
            cause = f"holds {self._time(position)} of the {stated} in its header"
            self.warnings.append(Message("cut_short", cause))

    def _decode_rest(self, position: int, size: int) -> Iterator[np.ndarray]:
        with ExitStack() as resources:
            decoder = Decoder(self.path, resources)
            if (decoder.info.rate, decoder.info.channels) != (self.info.rate, self.info.channels):
                problem = f"is damaged or cut short after {self._time(position)}"
                raise FileError(self.path, "damaged", problem, "copy or export it again")
            yield from decoder.pieces(size, position)
            self.warnings += decoder.warnings

    def _time(self, frames: float | np.integer) -> str:
        return f"{frames / self.info.rate:.2f} s"


def peak(samples: np.ndarray) -> float:
    """The largest magnitude, or NaN if there is one."""
    return float(np.maximum(samples.max(), -samples.min()))


def _descriptor(path: Path, start: int) -> int | Path:
    """Given a name, libsndfile guesses from the suffix. Given a tag, mpg123 prints complaints."""
    if os.name != "posix":
        return path
    os.lseek(descriptor := os.open(path, os.O_RDONLY), start, os.SEEK_SET)
    return descriptor


def _opened(path: Path) -> BinaryIO:
    try:
        if not path.stat().st_size and path.is_file():
            raise FileError(path, "empty", "is empty", "record or copy it again")
        if not path.is_file():
            kind = "a folder" if path.is_dir() else "a device or pipe"
            raise FileError(path, "not_a_file", f"is {kind}", "name an audio file")
        if stored := stored_kind(path):
            raise FileError(path, wrong_kind(stored, "is not audio"))
        note_input(path)
        return path.open("rb")
    except (FileNotFoundError, NotADirectoryError) as error:
        raise FileError(path, "no_such_file", "no such file", "check the path") from error
    except OSError as error:
        remedy = "check the path, its links and its permissions"
        raise FileError(path, "system", f"{error.strerror}", remedy) from error


def rechunked(
    reader: AudioReader, lengths: Iterable[int], channels: list[int], dtype: type[np.floating]
) -> Iterator[np.ndarray]:
    """`(time, channel)` in `lengths`, which an earlier pass has shown the file to be good for."""
    pieces, rest = reader.pieces(), np.empty((0, 0))
    wanted = channels if len(channels) < reader.info.channels else slice(None)
    for frames in lengths:
        target, filled = np.empty((frames, len(channels)), dtype), 0
        while filled < frames:
            if not len(rest) and not len(rest := next(pieces, rest)):
                raise FileError(reader.path, CHANGED)
            count = min(len(rest), frames - filled)
            target[filled : filled + count], rest = rest[:count, wanted], rest[count:]
            filled += count
        yield target
