"""A file's tracks through FFmpeg: choosing the sound, reading past damage, and coding new sound."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
from av.stream import Disposition

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.containers.channels import is_ambisonic, speakers_of
from ddsp_dereverb.io.containers.timeline import Clock

NOT_AUDIO = Message(
    "not_audio",
    "is not audio in a known format, or its header is damaged",
    "export it again as WAV",
)
BROADCAST_FORMATS = ("mpegts", "mpeg")
_MOST_ERRORS_IN_A_ROW = 100
_MOST_PACKETS_TO_A_FRAME = 1000
# These formats take their content from other files, or from the network.
_PLAYLISTS = {"concat", "hls", "dash", "imf"}
_REFERRING = _PLAYLISTS | {"image2", "vobsub", "mlv", "sdp", "rtp", "rtsp", "sap"}
_SELF_CONTAINED = ",".join(sorted(av.formats_available - _REFERRING))
_PLAYLIST_START = re.compile(rb"ffconcat|#EXTM3U|\[playlist]|<MPD|<CompositionPlaylist")
# Bits a second for each channel, and the most in all: enough that a second coding is not heard.
BIT_RATES = {
    **{"aac": (128_000, 10**7), "libopus": (96_000, 10**7), "wmav2": (128_000, 320_000)},
    **{"ac3": (192_000, 640_000), "eac3": (192_000, 1_024_000), "mp2": (192_000, 384_000)},
}


def open_media(source: Path | BinaryIO, format: str | None = None, **options: str) -> Any:
    options |= {
        "protocol_whitelist": "file",
        "format_whitelist": _SELF_CONTAINED,
        "fflags": "+genpts",
    }
    name = f"file:{source}" if isinstance(source, Path) else source
    return av.open(name, "r", format, container_options=options, metadata_errors="replace")


def open_file(path: Path) -> Any:
    try:
        return open_media(path)
    except av.FFmpegError as error:
        with path.open("rb") as file:
            raise FileError(path, _why_unreadable(file.read(1024))) from error


def _why_unreadable(head: bytes) -> Message:
    if head[4:8] == b"ftyp":
        cause = "is damaged: it lacks its index, as when a recorder dies or a copy is cut short"
        return Message("damaged", cause, "copy it again, or rebuild it with a repair tool for MP4")
    if _PLAYLIST_START.search(head):
        cause = "is a playlist, which holds no sound of its own"
        return Message("playlist", cause, "name the files that it lists, or join them into one")
    return NOT_AUDIO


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
                if frames := picture.decode(packet):
                    return frames[0]
    return None


def choose_track(path: Path, container: Any, number: int | None) -> Any:
    """The sound track with this number, counted from 1, or the one that a player would take."""
    tracks = list(container.streams.audio)
    if number is not None and tracks:
        check_track(path, number, len(tracks))
        tracks = [tracks[number - 1]]
    usable = list(filter(is_usable, tracks))
    if usable:
        return max(usable, key=lambda each: bool(each.disposition & Disposition.default))
    if number is not None and tracks:
        cause = f"its sound track {number} cannot be decoded"
        raise FileError(path, Message("undecodable_track", cause, "choose another"))
    if not picture_of(container) and not any(each.codec_context is None for each in tracks):
        raise FileError(path, NOT_AUDIO)
    cause = "has no sound track that can be decoded"
    raise FileError(path, Message("no_sound_track", cause, "export its sound as WAV"))


def check_track(path: Path, number: int, count: int) -> None:
    if not 1 <= number <= count:
        cause = f"has {count} sound track(s), so no track {number}"
        raise FileError(path, Message("no_such_track", cause, "choose another"))


def timed_packets(container: Any, streams: Sequence[Any]) -> Iterator[tuple[Any, float]]:
    """Each packet with the seconds to add to its stamps, and None for each that cannot be read.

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
            yield None, offset


def add_encoder(output: Any, codec: str, rate: int, layout: str) -> Any:
    """FFmpeg's encoders treat each channel as its label says."""
    sound = output.add_stream(codec, rate, layout=layout)
    if codec in BIT_RATES:
        each, most = BIT_RATES[codec]
        sound.bit_rate = min(each * sound.channels // (1 if rate >= 32_000 else 3), most)
    if codec == "aac":  # the slow search pays only at low bit rates
        sound.codec_context.options = {"aac_coder": "fast"}
    elif codec == "libopus" and sound.channels > 2:
        sound.codec_context.options = {"mapping_family": str(_opus_family(sound.layout))}
    return sound


def _opus_family(layout: Any) -> int:
    if is_ambisonic(layout):
        return 2
    if "LFE" in (speakers := speakers_of(layout)):
        # -1 labels as 1 does, but leaves the subwoofer its treble. It mixes up seven channels.
        return -1 if len(speakers) in (6, 8) else 255
    return 1 if speakers else 255


def coded(sound: Any, samples: np.ndarray, rate: int, position: int) -> list[Any]:
    """The packets that `(time, channel)` complete. `position` counts the samples before."""
    frame = frame_of(samples, sound.layout, rate)
    frame.pts, frame.time_base = position, Fraction(1, rate)
    return list(sound.encode(frame))


def frame_of(samples: np.ndarray, layout: Any, rate: int) -> Any:
    """Packed, as PyAV's planar frames are unsafe beyond seven channels."""
    frame: Any = av.AudioFrame("dbl", layout, len(samples))
    frame.rate, samples_of(frame)[:] = rate, samples
    return frame


def samples_of(frame: Any) -> np.ndarray:
    """A `(time, channel)` view of a frame of packed doubles."""
    shape = frame.samples, frame.layout.nb_channels
    return np.ndarray(shape, np.float64, frame.planes[0])
