"""Which loudspeaker, or which ambisonic component, each channel is for."""

from collections.abc import Sequence
from dataclasses import dataclass

# In the order of the bits of a WAV channel mask, by FFmpeg's names.
_SPEAKERS = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR"),
    *("TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)
# What FLAC and Ogg mean by a number of channels.
IMPLIED_MASKS = {3: 0x7, 4: 0x33, 5: 0x37, 6: 0x3F, 7: 0x70F, 8: 0x63F}
# Ogg stores surround channels in an order of its own. Indexing by these gives WAV's.
OGG_TO_WAVE_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}


@dataclass(frozen=True)
class ChannelLayout:
    """A WAV channel mask, 0 where there is none, and whether the channels are B-format."""

    mask: int = 0
    ambisonic: bool = False


def mask_of(speakers: Sequence[str]) -> int:
    """The mask for these speakers, or 0 if no mask describes them in this order."""
    bits = [_SPEAKERS.index(name) for name in speakers if name in _SPEAKERS]
    in_order = len(bits) == len(speakers) and bits == sorted(set(bits))
    return sum(1 << bit for bit in bits) if in_order else 0
