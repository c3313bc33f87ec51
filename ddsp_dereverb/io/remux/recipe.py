"""What has been settled about an output before it is written."""

from dataclasses import dataclass, field
from pathlib import Path

from ddsp_dereverb.io.containers.coding import BIT_RATES


@dataclass(frozen=True)
class Remux:
    """How `source` is written back. `copied` are the indices of the streams that stay as they are.

    The new sound is rounded to `subtype`, and coded by `codec` at `rate` in FFmpeg's `layout`.
    """

    source: Path
    track: int
    muxer: str
    subtype: str
    keep_location: bool
    codec: str = ""
    rate: int = 0
    layout: str = ""
    copied: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_lossy(self) -> bool:
        return self.codec in BIT_RATES

    @property
    def is_mp4(self) -> bool:
        """Whether it is of the family that has boxes and edit lists."""
        return self.muxer in ("mp4", "mov", "3gp")

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")
