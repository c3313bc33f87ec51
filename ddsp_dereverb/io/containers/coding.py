"""Giving samples to FFmpeg's encoders, which treat each channel as its label says."""

from fractions import Fraction
from typing import Any

import av
import numpy as np

# Bits a second for each channel, and the most in all: enough that a second coding is not heard.
BIT_RATES = {
    **{"aac": (128_000, 10**7), "libopus": (96_000, 10**7), "wmav2": (128_000, 320_000)},
    **{"ac3": (192_000, 640_000), "eac3": (192_000, 1_024_000), "mp2": (192_000, 384_000)},
}


def speakers_of(layout: Any) -> list[str]:
    """FFmpeg's names for the channels, or none if they have no labels."""
    names = [channel.name for channel in layout.channels]
    return [] if set(names) <= {"NONE", "UNK"} else names


def is_ambisonic(layout: Any) -> bool:
    return any(name.startswith("AMBI") for name in speakers_of(layout))


def add_encoder(output: Any, codec: str, rate: int, layout: str) -> Any:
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
    frame: Any = av.AudioFrame("dbl", sound.layout, len(samples))
    np.frombuffer(frame.planes[0], np.float64, samples.size)[:] = samples.ravel()
    frame.rate, frame.pts, frame.time_base = rate, position, Fraction(1, rate)
    return list(sound.encode(frame))
