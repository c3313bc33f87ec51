"""M4A and the sound of videos, through the optional PyAV."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np

from ddsp_dereverb.errors import FileError, MissingExtraError, require
from ddsp_dereverb.io.containers.channels import ChannelLayout, mask_of
from ddsp_dereverb.io.formats import AudioInfo

_TAG_NAMES = {"album_artist": "albumartist", "track": "tracknumber", "disc": "discnumber"}
_CONTAINER_FIELDS = {"major_brand", "minor_version", "compatible_brands", "encoder"}


class Decoder:
    """The first sound track of a file. Its `info.frames` is an estimate."""

    def __init__(self, path: Path, resources: ExitStack) -> None:
        try:
            self._av = av = require("av", "video")
        except MissingExtraError as error:
            raise FileError(path, f"needs the optional decoder, but {error}") from error
        self._path = path
        try:
            # A playlist under a media file's name must not send FFmpeg to the network.
            container = av.open(
                f"file:{path}", options={"protocol_whitelist": "file"}, metadata_errors="replace"
            )
        except av.FFmpegError as error:
            raise FileError(path, "is not audio, or is damaged; export it again") from error
        self._container = resources.enter_context(container)
        tracks = container.streams.audio
        if not tracks or tracks[0].codec_context is None:
            raise FileError(path, "has no sound track that can be decoded; export its sound as WAV")
        self._track = track = tracks[0]
        self.warnings = []
        if len(tracks) > 1:
            self.warnings.append(f"has {len(tracks)} sound tracks; only the first is used")
        if track.duration:
            seconds = track.duration * track.time_base
        else:
            seconds = (container.duration or 0) / av.time_base
        narrow = track.format is not None and track.format.bits <= 16
        self.info = AudioInfo(
            track.rate,
            len(track.layout.channels),
            round(seconds * track.rate),
            container.format.name.upper().split(",")[0] + " (FFmpeg)",
            "PCM_16" if narrow else track.codec_context.name.upper(),
        )
        speakers = [channel.name for channel in track.layout.channels]
        self.layout = ChannelLayout(mask_of(speakers) if len(speakers) > 2 else 0)
        self.tags = {
            _TAG_NAMES.get(name.lower(), name.lower()): [value]
            for name, value in container.metadata.items()
            if name.lower() not in _CONTAINER_FIELDS
        }

    def pieces(self, frames: int) -> Iterator[np.ndarray]:
        """Float64 `(time, channel)`, about `frames` at a time."""
        # Packed, as PyAV's planar frames are unsafe beyond seven channels.
        convert = self._av.AudioResampler("dbl", self._track.layout, self.info.rate, frames)
        # AAC pads its last packet. An MP4 states the true length, to the tick of its movie clock.
        exact = self.info.format.startswith("MOV") and self.info.frames
        position = 0
        try:
            for decoded in chain(self._container.decode(self._track), [None]):
                for frame in convert.resample(decoded):
                    piece = frame.to_ndarray().reshape(-1, self.info.channels)
                    excess = position + len(piece) - self.info.frames
                    position += len(piece)
                    if exact and 0 < excess < 2048:
                        piece = piece[:-excess]
                    yield piece
        except (self._av.FFmpegError, ValueError) as error:
            where = f"{position / self.info.rate:.1f} s"
            raise FileError(self._path, f"is damaged after {where}; export it again") from error
