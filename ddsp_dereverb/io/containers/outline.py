"""What is learnt of a file ahead of decoding: its joints and losses, its forms and its stamps."""

import functools
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast

import av

from ddsp_dereverb.io.containers import flac, frames, ogg, tracks, wave
from ddsp_dereverb.io.containers.id3 import after_tags
from ddsp_dereverb.io.containers.views import Outline, Part

_Survey = TypeVar("_Survey", bound=Callable[..., Any])
_WALKS = {b"OggS": ogg.outline, b"fLaC": flac.outline, b"RIFF": wave.outline}
# Each frame of these states its own rate and channels, and broadcasts change them at will.
_CHANGEABLE = ("aac", "mp1", "mp2", "mp3", "ac3", "eac3", "dca")
_SAMPLED_PACKETS = 12
# A rate, a number of channels, and FFmpeg's name for their layout.
_Form = tuple[int, int, str]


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
        start = file.seek(after_tags(file))
        walk = _WALKS.get(file.read(4))
        if not walk and (framed or frames.starts_run(file, start)):
            walk = frames.outline
    return _walked(path, walk) if walk else Outline("", [], plain=True)


@once_per_file
def _walked(path: Path, walk: Callable[[BinaryIO], Outline]) -> Outline:
    with path.open("rb") as file:
        return walk(file)


def opened_parts(path: Path, outline: Outline, number: int) -> Iterator[tuple[Part, Any, Any]]:
    with path.open("rb") as file:
        for part in outline.parts:
            try:
                container = tracks.open_media(part.view(file), outline.format)
            except av.FFmpegError:
                continue
            with container:
                if found := [each for each in container.streams.audio if each.codec_context]:
                    yield part, container, found[min(number, len(found)) - 1]


@once_per_file
def forms_of(path: Path, number: int) -> list[_Form]:
    """The forms that a track takes, or none if its header says all."""
    with tracks.open_file(path) as container:
        track, name = container.streams.audio[number - 1], container.format.name
        if (outline := outline_of(path, framed=name in ("mp3", "aac"))).parts:
            opened = opened_parts(path, outline, number)
            return [form_of(each) for _, _, each in opened if each.rate and each.channels]
        if name.startswith("mov") or not track.codec_context.name.startswith(_CHANGEABLE):
            return []
        seen: Counter[_Form] = Counter()
        packets = tracks.timed_packets(container, [track])
        for packet, _ in islice(packets, 0, None, _SAMPLED_PACKETS):
            with suppress(av.FFmpegError):
                seen.update(map(form_of, track.codec_context.decode(packet) if packet else ()))
        # A damaged packet can claim any form.
        return [form for form, count in seen.items() if count > 1]


@functools.partial(once_per_file, files=64)  # an hour of them takes a megabyte
def stamps_of(path: Path, index: int) -> Sequence[int]:
    """Those of a stream's packets, in a container that can seek to any of them."""
    with tracks.open_file(path) as container:
        track, name = container.streams[index], container.format.name
        if name.startswith("mov"):
            return array("q", (entry.timestamp for entry in track.index_entries))
        packets = tracks.timed_packets(container, [track]) if name.startswith("matroska") else ()
        return array("q", (each.pts for each, _ in packets if each and each.pts is not None))


def form_of(sound: Any) -> _Form:
    return sound.rate, sound.layout.nb_channels, sound.layout.name
