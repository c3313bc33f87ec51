"""The numbers and names that a config holds, and the scenes' fields that are held to them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Annotated, Any

from ddsp_dereverb.errors import bad_setting


@dataclass(frozen=True)
class Number:
    """What is `wanted`, in words and as limits."""

    wanted: str
    least: float = -sys.float_info.max
    most: float = sys.float_info.max
    kind: Any = Real

    def allows(self, value: Any) -> bool:
        return isinstance(value, self.kind) and self.least <= value <= self.most

    def check(self, key: str, value: Any) -> Any:
        if not self.allows(value):
            raise bad_setting(f"{key} is {value}", f"give {self.wanted}")
        return value


class Ends(Number):
    """Of a range. One number is a range of one value."""

    def check(self, key: str, value: Any) -> Any:
        ends = value if isinstance(value, Sequence) else (value, value)
        if len(ends) != 2 or not all(map(self.allows, ends)):
            raise bad_setting(f"{key} is {value}", f"give {self.wanted}, or a range as [low,high]")
        return ends


FROM_ZERO, ABOVE_ZERO = Number("a number from 0", 0), Number("a number above 0", 1e-12)
SHARE = Number("a share from 0 to 1", 0, 1)
COUNT = Number("a whole number from 1", 1, kind=Integral)
WHOLE = Number("a whole number from 0", 0, kind=Integral)
Amount = Annotated[float, FROM_ZERO]
Channels = Annotated[int, Number("1 or 2", 1, 2, Integral)]
Share = Annotated[float, SHARE]
Range = Annotated[tuple[float, float], Ends("a number")]
PositiveRange = Annotated[tuple[float, float], Ends(ABOVE_ZERO.wanted, ABOVE_ZERO.least)]


def as_names(value: Any) -> list[str]:
    """The names that a setting gives as one, as a list or as null."""
    return [str(value)] if isinstance(value, str | int) else list(map(str, value or ()))


@dataclass
class Checked:
    """A scene whose fields are checked, if they have one of the types above."""

    def __post_init__(self) -> None:
        for field in fields(self):
            for kind in getattr(field.type, "__metadata__", ()):
                if isinstance(kind, Number):
                    value = kind.check(f"data.scene.{field.name}", getattr(self, field.name))
                    setattr(self, field.name, value)
