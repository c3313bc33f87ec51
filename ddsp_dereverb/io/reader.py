"""Reading any audio file from start to end in bounded memory."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np
import soundfile

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.containers.channels import OGG_TO_WAVE_ORDER
from ddsp_dereverb.io.containers.chunks import read_chunks
from ddsp_dereverb.io.containers.decoder import Decoder
from ddsp_dereverb.io.containers.views import Stretched, mended_wave, open_ended_mp3
from ddsp_dereverb.io.formats import DECODER_SUFFIXES, AudioInfo, check_limits

PIECE_SAMPLES = 1 << 18
_UNKNOWN_LENGTH = 1 << 62
_LARGEST_SAMPLE = float(np.finfo(np.float32).max)
_NO_AUDIO = "holds no audio; record or export it again"


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which makes MP3 click and fails on a streamed FLAC."""

    def seekable(self) -> bool:
        return False


class AudioReader:
    """One pass over a file. `info.frames` is the header's word, which `pieces` does not rely on."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.warnings: list[str] = []
        self.decoder: Decoder | None = None
        self._order: list[int] | None = None
        self._stream: Stretched | None = None
        _check_is_file(self.path)
        with ExitStack() as resources:
            self.info = self._open(resources)
            check_limits(self.path, self.info.rate, self.info.channels)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def _open(self, resources: ExitStack) -> AudioInfo:
        try:
            file = resources.enter_context(self.path.open("rb"))
        except OSError as error:
            raise FileError(self.path, f"{error.strerror}; check its permissions") from error
        head, table = file.read(64), read_chunks(file)
        view = mended_wave(file, table) if table else None
        # Given a name, libsndfile guesses from the suffix, and mpg123 prints its complaints.
        source = view or (os.open(self.path, os.O_RDONLY) if os.name == "posix" else self.path)
        try:
            self._sound = sound = resources.enter_context(_ForwardOnly(source))
        except soundfile.LibsndfileError as error:
            if head[4:8] != b"ftyp" and self.path.suffix.lower() not in DECODER_SUFFIXES:
                problem = "is not audio in a known format, or its header is damaged"
                raise FileError(self.path, f"{problem}; export it again as WAV") from error
            self.decoder = Decoder(self.path, resources)
            self.warnings += self.decoder.warnings
            return self.decoder.info
        if table and table.repaired:
            self.warnings.append(
                "its header states the wrong size, as when a recorder dies or a copy is cut short; "
                f"read the {sound.frames / sound.samplerate:.2f} s that are there"
            )
        if sound.format == "OGG" and _is_surround(head):
            self._order = OGG_TO_WAVE_ORDER.get(sound.channels)
        frames = sound.frames if sound.frames < _UNKNOWN_LENGTH else 0
        if sound.format == "MP3" and (stream := open_ended_mp3(file)):
            self._stream, self._sound = stream, resources.enter_context(_ForwardOnly(stream))
        container = "RF64" if table and table.magic in (b"RF64", b"BW64") else sound.format
        return AudioInfo(sound.samplerate, sound.channels, frames, container, sound.subtype)

    def pieces(self) -> Iterator[np.ndarray]:
        """All samples, as finite float64 `(time, channel)` in WAV's channel order."""
        size, position = PIECE_SAMPLES // self.info.channels, 0
        for piece in self.decoder.pieces(size) if self.decoder else self._read(size):
            if not len(piece):
                continue
            if not peak(piece) <= _LARGEST_SAMPLE:
                first = position + np.argmin((np.abs(piece) <= _LARGEST_SAMPLE).all(1))
                problem = (
                    f"has samples that are not finite (NaN or infinity) at {self._time(first)}"
                )
                raise FileError(self.path, f"{problem}; export it again")
            position += len(piece)
            yield piece if self._order is None else piece[:, self._order]
        if not position:
            raise FileError(self.path, _NO_AUDIO)
        if position < self.info.frames and self.info.format == "FLAC":
            stated = self._time(self.info.frames)
            self.warnings.append(f"ends after {self._time(position)} of the {stated} in its header")

    def opening(self, frames: int, channels: int | None = None) -> np.ndarray:
        """Up to `frames` from the start, of the first `channels`, as float32 `(channel, time)`."""
        kept = []
        for piece in self.pieces():
            kept.append(piece[:frames, :channels].T.astype(np.float32, order="C"))
            frames -= len(piece)
            if frames <= 0:
                break
        return np.concatenate(kept, axis=1)

    def _read(self, size: int) -> Iterator[np.ndarray]:
        position = 0
        while True:
            buffer = np.full((size, self.info.channels), np.nan)
            try:
                piece = self._sound.read(out=buffer)
            except soundfile.LibsndfileError as error:
                if self._stream and self._stream.ran_out:
                    # A recorded stream ends in mid-frame. All before that has been decoded.
                    yield buffer[np.isfinite(buffer[:, 0])]
                    return
                problem = f"is damaged or cut short after {self._time(position)}"
                raise FileError(self.path, f"{problem}; copy or export it again") from error
            if not len(piece):
                return
            position += len(piece)
            yield piece

    def _time(self, frames: float | np.integer) -> str:
        return f"{frames / self.info.rate:.2f} s"


def peak(samples: np.ndarray) -> float:
    """The largest magnitude, or NaN if there is one."""
    return float(np.maximum(samples.max(), -samples.min()))


def _check_is_file(path: Path) -> None:
    if not path.exists():
        raise FileError(path, "no such file; check the path")
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "a device or pipe"
        raise FileError(path, f"is {kind}; name an audio file")
    if not path.stat().st_size:
        raise FileError(path, "is empty; record or copy it again")


def _is_surround(ogg_head: bytes) -> bool:
    """Vorbis always means loudspeakers; Opus does so in channel mapping family 1."""
    return ogg_head[28:36] != b"OpusHead" or ogg_head[46:47] == b"\1"


class Rechunker:
    """Hands out a stream of `(time, channel)` pieces in lengths of the caller's choice."""

    def __init__(self, reader: AudioReader) -> None:
        self._path, self._pieces = reader.path, reader.pieces()
        self._rest = np.empty((0, reader.info.channels))

    def fill(self, target: np.ndarray) -> np.ndarray:
        """Fill `target`, which an earlier pass has shown the file to be long enough for."""
        filled = 0
        while filled < len(target):
            if not len(self._rest):
                self._rest = next(self._pieces, self._rest)
            if not len(self._rest):
                raise FileError(self._path, "changed while it was being read; run it again")
            count = min(len(self._rest), len(target) - filled)
            target[filled : filled + count], self._rest = self._rest[:count], self._rest[count:]
            filled += count
        return target
