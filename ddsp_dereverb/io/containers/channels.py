"""Which loudspeaker, or which ambisonic component, each channel is for."""

from dataclasses import dataclass
from typing import Any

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
