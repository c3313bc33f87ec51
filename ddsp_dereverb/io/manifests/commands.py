"""The audio that a decoder's command line would give, found without running anything."""

import re
import shlex
from itertools import groupby

from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io.manifests.entry import COMMAND, Source, file_name, split

_LONGEST = 1 << 14
_PIPES = ("-", "pipe:", "pipe:0", "pipe:1", "/dev/stdin", "/dev/stdout")
_RATE, _LOSSLESS = r"(?P<rate>[1-9][\d.]{,7}k?)", "(wav|flac|sph|sox|aiff)"
_COUNT, _CHANNEL = r"(?P<count>[1-9]\d?)", r"(?P<from_one>[1-9]\d?)"
# For each program, the options that pick a channel, mix down, resample or leave the sound alone.
_OPTIONS: dict[str, tuple[str, ...]] = {
    "cat": (),
    "flac": ("-[cdsf]+", "--(decode|stdout|(totally-)?silent|force)", "-o -"),
    "sph2pipe": ("-p", "-f (wav|rif|sph)", f"-c {_CHANNEL}"),
    "sox": (
        *("-[qDGRpsL2]", r"-V\d?", "--no-dither", "dither", "-(b|-bits) (16|24|32)"),
        *(r"-(e|-encoding) (si|fl)\S*", rf"-(t|-type) \.?({_LOSSLESS}|(mp3|ogg)(?! - ))"),
        *(f"(-r|--rate|rate( -[qlmhv])?) ?{_RATE}", f"(-c|--channels|channels) ?{_COUNT}"),
        f"remix {_CHANNEL}",
    ),
    "ffmpeg": (
        *("-(i|y|vn|nostdin|nostats|hide_banner|bitexact)", r"-(v|loglevel|threads|ab) \S+"),
        *(f"-f {_LOSSLESS}", r"-(acodec|c:a) pcm_[sf]\w+", f"-ar {_RATE}", f"-ac {_COUNT}"),
        r"-map_channel 0\.0\.(?P<from_zero>\d+)",
        r"-(af|filter:a) pan=(mono|1c)\|c0=c(?P<from_zero>\d+)",
    ),
}


def source_of(command: str) -> Source:
    """Raises `InputError` for all but a plain decoding of one file."""
    lexer = shlex.shlex(
        re.sub(r"\s2>\s*/dev/null", "", command), posix=True, punctuation_chars=True
    )
    lexer.whitespace_split, lexer.commenters, source = True, "", Source("")
    if len(command) > _LONGEST:
        raise InputError(COMMAND)
    try:
        for is_pipe, words in groupby(lexer, "|".__eq__):
            source = source if is_pipe else _after(source, *words)
    except ValueError as error:
        raise InputError(COMMAND) from error
    if not source.name:
        raise InputError(COMMAND)
    return source


def _after(source: Source, program: str, *words: str) -> Source:
    """What one program of a pipeline makes of `source`."""
    if (options := _OPTIONS.get(split(program)[1])) is None:
        raise ValueError(program)
    # A name keeps its spaces, so that only words are set apart by them.
    rest, has_input = "".join(word.replace(" ", "\0") + " " for word in words), False
    while rest:
        if option := next(filter(None, (re.match(f"{x} ", rest) for x in options)), None):
            source, rest = _with(source, option.groupdict(), has_input), rest[option.end() :]
            continue
        word, _, rest = rest.partition(" ")
        if word not in _PIPES:
            if source.name or has_input or word.startswith("-"):
                raise ValueError(word)
            source = source._replace(name=file_name(word.replace("\0", " ")))
        has_input = True
    return source


def _with(source: Source, found: dict[str, str], has_input: bool) -> Source:
    if "from_one" in found or "from_zero" in found:
        return source.picked((int(found.get("from_zero") or int(found["from_one"]) - 1),))
    if found and not has_input:
        raise ValueError("before the input, a rate or a count overrides its header")
    if rate := found.get("rate"):
        return source._replace(rate=round(float(rate.replace("k", "e3"))))
    return source._replace(width=int(found["count"])) if found else source
