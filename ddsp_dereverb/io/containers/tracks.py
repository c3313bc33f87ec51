"""A file's tracks through FFmpeg: choosing the sound, surveying it, and reading past damage."""

import functools
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast

import av
import numpy as np
from av.stream import Disposition

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.containers import frames, wave, xiph
from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.timeline import Clock
from ddsp_dereverb.io.containers.views import Outline, Part, View, read_at

NOT_AUDIO = Message(
    "not_audio",
    "is not audio in a known format, or its header is damaged",
    "export it again as WAV",
)
BROADCAST_FORMATS = ("mpegts", "mpeg")
_UNSTAMPED = ("ac3", "eac3", "dts")
_MOST_ERRORS_IN_A_ROW = 100
_MOST_PACKETS_TO_A_FRAME = 1000
# These formats take their content from other files, or from the network.
_PLAYLISTS = {"concat", "hls", "dash", "imf"}
_REFERRING = _PLAYLISTS | {"image2", "vobsub", "mlv", "sdp", "rtp", "rtsp", "sap"}
_SELF_CONTAINED = ",".join(sorted(av.formats_available - _REFERRING))
_PLAYLIST_START = re.compile(rb"ffconcat|#EXTM3U|\[playlist]|<MPD|<CompositionPlaylist")
# A packet, and the seconds to add to its stamps.
Timed = tuple[Any, float]

_Survey = TypeVar("_Survey", bound=Callable[..., Any])
_WALKS = {b"OggS": xiph.ogg_outline, b"fLaC": xiph.flac_outline, b"caff": wave.caf_outline}
_WALKS |= dict.fromkeys(wave.BYTE_ORDERS, wave.outline)
# Each frame of these states its own rate and channels, and broadcasts change them at will.
_CHANGEABLE = ("aac", "mp1", "mp2", "mp3", "ac3", "eac3", "dca")
_SAMPLED_PACKETS = 12
# A rate, a number of channels, and FFmpeg's name for their layout.
_Form = tuple[int, int, str]


def open_media(source: Path | BinaryIO | View, format: str | None = None, **options: str) -> Any:
    options.update(protocol_whitelist="file", format_whitelist=_SELF_CONTAINED, fflags="+genpts")
    name: Any = f"file:{source}" if isinstance(source, Path) else source
    return av.open(name, "r", format, container_options=options, metadata_errors="replace")


def open_file(path: Path) -> Any:
    try:
        return open_media(path)
    except av.FFmpegError as error:
        with path.open("rb") as file:
            head, why = file.read(1024), NOT_AUDIO
        if head[4:8] == b"ftyp":
            cause = "is damaged: it lacks its index, as when a recorder dies or a copy is cut short"
            remedy = "copy it again, or rebuild it with a repair tool for MP4"
            why = Message("damaged", cause, remedy)
        elif _PLAYLIST_START.search(head):
            cause = "is a playlist, which holds no sound of its own"
            why = Message("playlist", cause, "name the files that it lists, or join them into one")
        raise FileError(path, why) from error


def open_unedited(path: Path) -> Any:
    """An MP4 with all the packets that it stores, on each track's own clock."""
    return open_media(path, ignore_editlist="1")


def is_cover(stream: Any) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def is_usable(track: Any) -> bool:
    return bool(track.codec_context and track.rate and track.channels)


def picture_of(container: Any) -> Any:
    """The stream of moving pictures, or None."""
    stills = Disposition.attached_pic | Disposition.timed_thumbnails
    return next((each for each in container.streams.video if not each.disposition & stills), None)


def time_code_of(container: Any) -> str | None:
    """That of the first frame. Each kind of camera has its own place for it."""
    holders = filter(None, (picture_of(container), container, *container.streams))
    tags = (each for holder in holders for each in holder.metadata.items())
    return next((value for name, value in tags if name.lower() == "timecode"), None)


def first_frame(picture: Any, packets: Iterable[Any]) -> Any:
    """The first that can be decoded from these packets, or None."""
    with suppress(av.FFmpegError):
        for packet in chain(islice(packets, _MOST_PACKETS_TO_A_FRAME), [None]):
            with suppress(av.FFmpegError):
                if decoded := picture.decode(packet):
                    return decoded[0]
    return None


def choose_track(path: Path, container: Any, number: int | None) -> Any:
    """The sound track with this number, counted from 1, or the one that a player would take."""
    tracks = list(container.streams.audio)
    if number is not None and tracks:
        check_track(path, number, len(tracks))
        if is_usable(tracks[number - 1]):
            return tracks[number - 1]
        cause = f"its sound track {number} cannot be decoded"
        raise FileError(path, "undecodable_track", cause, "choose another")
    if usable := list(filter(is_usable, tracks)):
        return max(usable, key=lambda each: bool(each.disposition & Disposition.default))
    if not picture_of(container) and not any(each.codec_context is None for each in tracks):
        raise FileError(path, NOT_AUDIO)
    cause = "has no sound track that can be decoded"
    raise FileError(path, "no_sound_track", cause, "export its sound as WAV")


def check_track(path: Path, number: int, count: int) -> None:
    if not 1 <= number <= count:
        cause = f"has {count} sound track(s), so no track {number}"
        raise FileError(path, "no_such_track", cause, "choose another")


def timed_packets(container: Any, streams: Iterable[Any], damage: bool = False) -> Iterator[Timed]:
    """Each packet with the seconds to add to its stamps. With `damage`, None for an unreadable one.

    The picture and all sound tracks set the clock, so that it is the same for any `streams`.
    """
    clock = Clock(container.format.name in BROADCAST_FORMATS)
    wanted = {stream.index for stream in streams}
    leading = filter(None, (picture_of(container), *container.streams.audio))
    ticks = {stream.index: float(stream.time_base or 0) for stream in leading}
    if container.format.name.startswith("mov"):  # its index gives one clock, so skip the rest
        ticks = {}
        for stream in container.streams:
            if stream.index not in wanted:
                stream.discard = av.stream.Discard.all
    read = [container.streams[index] for index in wanted | ticks.keys()]
    errors, offset, offsets = 0, 0.0, {}
    while errors < _MOST_ERRORS_IN_A_ROW:
        try:
            for packet in container.demux(read):
                if not packet.size:
                    continue
                errors, index, stamp = 0, packet.stream_index, packet.dts
                if stamp is not None and (tick := ticks.get(index)):
                    offset = clock.offset(index, stamp * tick, (packet.duration or 0) * tick)
                    offsets[index] = offset
                if index in wanted:
                    yield packet, offsets.get(index, offset)
            return
        except av.FFmpegError as error:
            if isinstance(error, OSError) and not isinstance(error, BlockingIOError):
                errors = _MOST_ERRORS_IN_A_ROW
            errors += 1
            yield from [(None, offset)] * damage


class Frames:
    """Each frame with its time in seconds, and None in place of one that cannot be decoded.

    `reached` is the position in the file of the last packet so far, and `companions` are the ids
    of the sound tracks that had begun by then. `offset` is what makes up for resets of the clock.
    """

    def __init__(self, track: Any) -> None:
        self._container, self._track, self.reached = track.container, track, 0
        self.companions: set[int] = set()
        self.offset = 0.0

    def __iter__(self) -> Iterator[tuple[float | None, Any]]:
        codec, tick = self._track.codec_context, float(self._track.time_base)
        if codec.name == "flac":  # or a damaged frame is a burst of noise
            codec.options = {"err_detect": "crccheck+explode"}
        counts_packets = self._container.format.name in _UNSTAMPED
        lost, usual = 0.0, 0

        def stamp(item: Any) -> float | None:
            return None if item.pts is None else item.pts * tick + self.offset + lost

        is_capture, begun = self._container.format.name == "mpegts", set()
        streams = self._container.streams.audio if is_capture else [self._track]
        for packet, offset in timed_packets(self._container, streams, damage=True):
            if packet is None:
                yield None, None
                continue
            begun.add(packet.stream.id)
            if packet.stream_index != self._track.index:
                continue
            self.reached, self.offset = packet.pos or self.reached, offset
            self.companions |= begun
            try:
                yield from [(stamp(frame), frame) for frame in codec.decode(packet)]
                usual = packet.size
            except av.FFmpegError:
                yield stamp(packet), None
                if counts_packets and usual:  # a stretch of junk comes as one packet
                    lost += max(round(packet.size / usual) - 1, 0) * (packet.duration or 0) * tick
        with suppress(av.FFmpegError):
            yield from [(stamp(frame), frame) for frame in codec.decode(None)]


def frame_of(samples: np.ndarray, layout: Any, rate: int) -> Any:
    """Packed, as PyAV's planar frames are unsafe beyond seven channels."""
    frame: Any = av.AudioFrame("dbl", layout, len(samples))
    frame.rate, samples_of(frame)[:] = rate, samples
    return frame


def samples_of(frame: Any) -> np.ndarray:
    """A `(time, channel)` view of a frame of packed doubles."""
    shape = frame.samples, frame.layout.nb_channels
    return np.ndarray(shape, np.float64, frame.planes[0])


def once_per_file(survey: _Survey, files: int = 1 << 14) -> _Survey:
    """For a function whose first argument is a path. A run opens each file several times."""

    @functools.lru_cache(files)
    def kept(state: tuple[int, ...], *arguments: Any) -> Any:
        return survey(*arguments)

    def current(path: Path, *arguments: Any) -> Any:
        now = path.stat()
        return kept((now.st_ino, now.st_size, now.st_mtime_ns, now.st_ctime_ns), path, *arguments)

    return cast(_Survey, current)


def outline_of(path: Path, framed: bool = False) -> Outline:
    """`framed` says that it is MP3 or raw AAC, whatever it starts with."""
    with path.open("rb") as file:
        start = after_tags(file)
        walk = _WALKS.get(read_at(file, start, 4))
        if not walk and (framed or frames.starts_run(file, start)):
            walk = frames.outline
    return _walked(path, walk) if walk else Outline("", [], plain=True)


@once_per_file
def _walked(path: Path, walk: Callable[[BinaryIO], Outline]) -> Outline:
    with path.open("rb") as file:
        return walk(file)


def opened_parts(path: Path, outline: Outline, number: int) -> Iterator[tuple[Part, Any]]:
    """Each part that can be opened, with its sound track of this `number`, or its last."""
    with path.open("rb") as file:
        for part in outline.parts:
            try:
                container = open_media(View(file, part), outline.format)
            except av.FFmpegError:
                continue
            with container:
                if found := [each for each in container.streams.audio if each.codec_context]:
                    yield part, found[min(number, len(found)) - 1]


@once_per_file
def forms_of(path: Path, number: int) -> list[_Form]:
    """The forms that a track takes, or none if its header says all."""
    with open_file(path) as container:
        track, name = container.streams.audio[number - 1], container.format.name
        if (outline := outline_of(path, framed=name in ("mp3", "aac"))).parts:
            opened = opened_parts(path, outline, number)
            return [form_of(each) for _, each in opened if each.rate and each.channels]
        if name.startswith("mov") or not track.codec_context.name.startswith(_CHANGEABLE):
            return []
        seen: Counter[_Form] = Counter()
        packets = timed_packets(container, [track])
        for packet, _ in islice(packets, 0, None, _SAMPLED_PACKETS):
            with suppress(av.FFmpegError):
                seen.update(map(form_of, track.codec_context.decode(packet)))
        # A damaged packet can claim any form.
        return [form for form, count in seen.items() if count > 1]


@functools.partial(once_per_file, files=64)  # an hour of them takes a megabyte
def stamps_of(path: Path, index: int) -> Sequence[int]:
    """Those of a stream's packets, in a container that can seek to any of them."""
    with open_file(path) as container:
        track, name = container.streams[index], container.format.name
        if name.startswith("mov"):
            return array("q", (entry.timestamp for entry in track.index_entries))
        packets = timed_packets(container, [track]) if name.startswith("matroska") else ()
        return array("q", (each.pts for each, _ in packets if each.pts is not None))


def form_of(sound: Any) -> _Form:
    return sound.rate, sound.layout.nb_channels, sound.layout.name
