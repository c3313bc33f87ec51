"""The ways in which the new sound could be coded, the best first."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import av

from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.containers.channels import speakers_of
from ddsp_dereverb.io.containers.tracks import BIT_RATES
from ddsp_dereverb.io.formats import AudioInfo, resampling
from ddsp_dereverb.io.remux.muxing import Remux

PCM = {"PCM_16": "pcm_s16le", "PCM_24": "pcm_s24le", "PCM_32": "pcm_s32le", "FLOAT": "pcm_f32le"}
# By FFmpeg's name for a container: the codecs that players expect in it, the usual one first.
_CODECS = {
    "mp4": ("aac", "ac3", "eac3", "libopus", "alac", "flac", "pcm"),
    "mov": ("aac", "ac3", "eac3", "alac", "pcm"),
    "3gp": ("aac",),
    "matroska": ("flac", "aac", "ac3", "eac3", "libopus", "alac", "pcm"),
    "webm": ("libopus",),
    "ogg": ("libopus", "flac"),
    "avi": ("pcm",),
    "mxf": ("pcm",),
    "mpegts": ("aac", "ac3", "eac3", "mp2"),
    "vob": ("mp2", "ac3"),
    "asf": ("wmav2", "pcm"),
    "flv": ("aac",),
}
_ENCODER_OF = {"opus": "libopus", "mp2float": "mp2"}
_WITHOUT_SUBWOOFER = {3: "3.0", 6: "6.0", 7: "7.0", 8: "octagonal", 16: "hexadecagonal"}


def codings(plan: Remux, track: Any, info: AudioInfo, must_be_pcm: bool) -> Iterator[Remux]:
    """The source's own codec if possible. Otherwise, lossless sound stays so where it can."""
    offered = _CODECS[plan.muxer]
    own = _ENCODER_OF.get(track.codec_context.name, track.codec_context.name)
    wanted = [own, "pcm", "flac", "alac", *offered] if _is_lossless(track) else [own, *offered]
    if must_be_pcm:
        wanted = ["pcm"] if plan.subtype in PCM else []
    names = [name for name in wanted if name in offered]
    for rate, name in dict.fromkeys(product((info.rate, 48_000), names)):
        narrowed = name != "pcm" and plan.subtype != "PCM_16"
        codec = PCM[plan.subtype] if name == "pcm" else name
        subtype = "PCM_24" if narrowed or name in BIT_RATES else plan.subtype
        for layout in _layouts(track, info.channels):
            yield replace(plan, codec=codec, subtype=subtype, rate=rate, layout=layout)


def _layouts(track: Any, channels: int) -> list[str]:
    """Where its own labels do not fit, no labels are best, and a subwoofer's is worst."""
    own = [track.layout.name, track.layout.name.removesuffix("(side)")]
    own *= track.channels == channels
    if channels <= 2:
        return [*own[:1], f"{channels}c"]
    harmless = _WITHOUT_SUBWOOFER.get(channels, f"{channels}c")
    # MP4 insists on labels for PCM, of which there are sets for few counts. They are removed later.
    others = [f"{channels} channels", harmless, f"{channels}c", "+".join(["FC"] * channels)]
    return list(dict.fromkeys(own + others))


def _is_lossless(track: Any) -> bool:
    return bool(track.codec_context.codec.lossless and not track.codec_context.codec.lossy)


def coding_warnings(plan: Remux, track: Any, info: AudioInfo, suffix: str) -> Iterator[Message]:
    yield from resampling(info.rate, plan.rate, suffix)
    speakers = speakers_of(av.AudioLayout(plan.layout))
    was_bass = "LFE" in speakers_of(track.layout) and not _is_lossless(track)
    if "LFE" in speakers and plan.is_lossy and plan.codec != "libopus" and not was_bass:
        channel, codec = speakers.index("LFE") + 1, plan.codec.upper()
        cause = f"channel {channel} keeps only its bass, as {codec} takes it for a subwoofer's"
        yield Message("bass_only", cause, "if it is a microphone, write .mkv or .mov")
