"""The formats, limits and channel layouts of audio files, and the choice of an output's format."""

import functools
import io
from dataclasses import dataclass, replace
from typing import Any

import soundfile

from ddsp_dereverb.errors import FileError, InputError, Message, bad_setting
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, MOST_CHANNELS

# Containers and subtypes have libsndfile's names.
CONTAINERS = {
    ".wav": "WAV",
    ".wave": "WAV",
    ".bwf": "WAV",
    ".amb": "WAVEX",
    ".rf64": "RF64",
    ".w64": "W64",
    ".flac": "FLAC",
    ".aiff": "AIFF",
    ".aif": "AIFF",
    ".aifc": "AIFF",
    ".caf": "CAF",
    ".ogg": "OGG",
    ".oga": "OGG",
    ".opus": "OGG",
    ".mp3": "MP3",
}
# What a search takes besides those. A file that is named is tried whatever its suffix.
_OTHER_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".qt", ".3gp", ".3g2", ".3gpp", ".f4v", ".mkv", ".webm", ".avi"}
    | {".ts", ".mts", ".m2ts", ".m2t", ".tod", ".mpg", ".mpeg", ".mpe", ".m2p", ".vob", ".vro"}
    | {".wmv", ".asf", ".wtv", ".flv", ".mxf", ".ogv", ".ogm", ".dv", ".divx", ".rm", ".rmvb"}
    | {".m4a", ".m4b", ".m4r", ".qta", ".3ga", ".aac", ".adts", ".mka", ".weba", ".wma", ".ogx"}
    | {".mp1", ".mp2", ".mpa", ".mpga", ".ac3", ".eac3", ".ec3", ".dts", ".thd", ".mlp", ".ra"}
    | {".amr", ".awb", ".spx", ".gsm", ".qcp", ".dss", ".g722", ".oma", ".aa3", ".mpc"}
    | {".wv", ".ape", ".tta", ".tak", ".shn", ".au", ".snd", ".voc", ".sph", ".nist"}
)
AUDIO_SUFFIXES = _OTHER_SUFFIXES | CONTAINERS.keys()
# What can be written back with a new sound track, by FFmpeg's name for the container.
REMUX_FORMATS = {
    **dict.fromkeys((".mp4", ".m4v", ".f4v", ".m4a", ".m4b"), "mp4"),
    **dict.fromkeys((".mov", ".qt"), "mov"),
    **dict.fromkeys((".3gp", ".3g2", ".3gpp"), "3gp"),
    **dict.fromkeys((".mkv", ".mka"), "matroska"),
    **dict.fromkeys((".ts", ".mts", ".m2ts", ".m2t", ".tod"), "mpegts"),
    **dict.fromkeys((".mpg", ".mpeg", ".mpe", ".m2p", ".vob", ".vro"), "vob"),
    **dict.fromkeys((".wmv", ".asf"), "asf"),
    **{".webm": "webm", ".ogv": "ogg", ".avi": "avi", ".mxf": "mxf", ".flv": "flv"},
}
WAVE_FAMILY = ("WAV", "WAVEX", "RF64")

INTEGER_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
FLOAT_BITS = {"FLOAT": 32, "DOUBLE": 64}
COMPANDED_BITS = {"ULAW": 8, "ALAW": 8}
STORED_BITS = INTEGER_BITS | FLOAT_BITS | COMPANDED_BITS
LOSSY_SUBTYPES = {"OGG": ("VORBIS", "OPUS"), "MP3": ("MPEG_LAYER_III",)}
_ONLY_RATES = {
    "MPEG_LAYER_III": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
    "OPUS": (8000, 12000, 16000, 24000, 48000),
}

# In the order of the bits of a WAV channel mask, by FFmpeg's names.
_SPEAKERS = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR"),
    *("TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)
# What FLAC and Ogg mean by a number of channels.
IMPLIED_MASKS = {3: 0x7, 4: 0x33, 5: 0x37, 6: 0x3F, 7: 0x70F, 8: 0x63F}
_AT_THE_BACK = {0x603: 0x33, 0x607: 0x37, 0x60F: 0x3F}
# Ogg stores surround channels in an order of its own. Indexing by these gives WAV's.
OGG_TO_WAVE_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}


@dataclass(frozen=True)
class AudioInfo:
    """What a file holds. `format` and `subtype` are named as in soundfile: "WAV", "PCM_24"."""

    rate: int
    channels: int
    frames: int
    format: str
    subtype: str

    @property
    def seconds(self) -> float:
        return self.frames / self.rate

    @property
    def data_bytes(self) -> int:
        """The size of the uncompressed samples."""
        return self.frames * self.channels * STORED_BITS[self.subtype] // 8

    @property
    def stored_rate(self) -> int:
        """Its own if the codec has that, or else the next higher one, or else the highest."""
        rates = _ONLY_RATES.get(self.subtype, (self.rate,))
        return next((rate for rate in rates if rate >= self.rate), rates[-1])


def check_length(path: PathLike, frames: int, rate: int, max_seconds: float | None) -> None:
    if max_seconds is not None and frames > max_seconds * rate:
        cause = f"is longer than the limit of {max_seconds:g} s"
        raise FileError(path, "too_long", cause, "trim it")


def check_limits(path: PathLike, rate: int, channels: int) -> None:
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        limits = f"{LOWEST_RATE} to {HIGHEST_RATE} Hz"
        cause = f"its rate of {rate} Hz is outside {limits}"
        raise FileError(path, "unsupported_rate", cause, "resample it")
    if not 1 <= channels <= MOST_CHANNELS:
        cause = f"has {channels} channels, outside 1 to {MOST_CHANNELS}"
        raise FileError(path, "too_many_channels", cause, "split it")


def suffix_of(format: str) -> str:
    """The suffix for a format as a user names it: "flac", ".WAV"."""
    suffix = "." + format.lower().removeprefix(".")
    if suffix not in CONTAINERS:
        choices = ", ".join(known[1:] for known in CONTAINERS)
        raise bad_setting(f"cannot write the format '{format}'", f"choose from {choices}")
    return suffix


def subtypes_of(container: str) -> list[str]:
    """The subtypes that can be written in a container."""
    if container in LOSSY_SUBTYPES:
        return list(LOSSY_SUBTYPES[container])
    return [subtype for subtype in STORED_BITS if soundfile.check_format(container, subtype)]


def check_subtype(subtype: str, container: str | None = None) -> str:
    """`subtype` in its usual spelling, if `container`, or else any container, can hold it."""
    containers = [container] if container else CONTAINERS.values()
    choices = dict.fromkeys(choice for each in containers for choice in subtypes_of(each))
    if subtype.upper() not in choices:
        cause = f"cannot write the subtype '{subtype}' in {container or 'any format'}"
        raise bad_setting(cause, f"choose from {', '.join(choices)}")
    return subtype.upper()


def keeps_container(source: AudioInfo) -> bool:
    """Whether the output of `source` stays in its container by default. If not, it is a WAV."""
    return source.format in CONTAINERS.values() and source.format not in LOSSY_SUBTYPES


def output_format(source: AudioInfo, suffix: str | None, subtype: str | None = None) -> AudioInfo:
    """The closest form to `source` that is lossless, unless `suffix` or `subtype` say otherwise."""
    if suffix is None:
        container = source.format if keeps_container(source) else "WAV"
    else:
        suffix = suffix_of(suffix)
        container = CONTAINERS[suffix]
        if container == "WAV" and source.format in WAVE_FAMILY:
            container = source.format
    if subtype is not None:
        subtype = check_subtype(subtype, container)
    else:
        subtype = "OPUS" if suffix == ".opus" else _closest_subtype(source.subtype, container)
    target = replace(source, format=container, subtype=subtype)
    check_writable(target)
    return target


def _closest_subtype(subtype: str, container: str) -> str:
    choices = subtypes_of(container)
    if container in LOSSY_SUBTYPES:
        return subtype if subtype in choices else choices[0]
    if subtype in choices:
        return subtype
    if INTEGER_BITS.get(subtype) == 8:
        return "PCM_S8" if "PCM_S8" in choices else "PCM_U8"
    narrow = subtype in COMPANDED_BITS or subtype.endswith(("ADPCM", "_16", "GSM610"))
    return "PCM_16" if narrow else "PCM_24"


def resampling(rate: int, stored: int, reason: str) -> list[Message]:
    cause = f"its sound is written at {stored} Hz, as {reason} does not take {rate} Hz"
    return [Message("resampled", cause)] * (stored != rate)


def check_writable(target: AudioInfo) -> None:
    """Refuse what the container cannot hold, before any time is spent on it."""
    form = target.format, target.subtype, target.stored_rate, target.channels
    if target.format == "AIFF" and target.data_bytes >= 2**32 - 2**20:
        cause = "AIFF cannot hold more than 4 GiB"
    elif target.format in WAVE_FAMILY or _holds(*form):
        return
    else:
        sound = f"{target.channels} channel(s) at {target.rate} Hz"
        cause = f"{target.format} {target.subtype} cannot hold {sound}"
    raise InputError("needs_wav", cause, "write WAV instead")


@functools.lru_cache
def _holds(container: str, subtype: str, rate: int, channels: int) -> bool:
    try:
        soundfile.SoundFile(io.BytesIO(), "w", rate, channels, subtype, format=container).close()
    except soundfile.LibsndfileError:
        return False
    return True


@dataclass(frozen=True)
class ChannelLayout:
    """A WAV channel mask, 0 where there is none, and whether the channels are B-format.

    `ambix` says that B-format is in ACN order with SN3D gains, as in Opus, and not as in `.amb`.
    """

    mask: int = 0
    ambisonic: bool = False
    ambix: bool = False

    def is_implied(self, channels: int) -> bool:
        """Whether it is what Ogg means by this count. The surround pair may be at the side."""
        mask = _AT_THE_BACK.get(self.mask, self.mask)
        return not self.ambisonic and mask == IMPLIED_MASKS.get(channels)


AMBIX = ChannelLayout(ambisonic=True, ambix=True)


def speakers_of(layout: Any) -> list[str]:
    """FFmpeg's names for the channels, or none if they have no labels."""
    names = [channel.name for channel in layout.channels]
    return [] if set(names) <= {"NONE", "UNK"} else names


def is_ambisonic(layout: Any) -> bool:
    return any(name.startswith("AMBI") for name in speakers_of(layout))


def layout_of(layout: Any) -> ChannelLayout:
    """From FFmpeg's. It has no mask for mono and stereo, or for an order that no mask describes."""
    if is_ambisonic(layout):
        return AMBIX
    speakers = speakers_of(layout)
    fits = len(speakers) > 2 and speakers == [name for name in _SPEAKERS if name in speakers]
    return ChannelLayout(sum(1 << _SPEAKERS.index(name) for name in speakers) if fits else 0)
