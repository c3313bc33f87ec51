"""Which algorithm runs for a method and a kind of weights. It needs no torch, for `--help`."""

import pkgutil
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from ddsp_dereverb.errors import InputError, Message


class Row(NamedTuple):
    """One way to run a method.

    Attributes:
        method: As in `Dereverb(method=...)`.
        algorithm: The module in `dereverb/algorithms/`, and the class in it.
        weights: The classes of weights that it takes, in the order of its arguments.
        shipped: The model that `Dereverb` gives as the first of those, unless the user does.
        room: What it makes of a room profile.
        bare: Whether it also runs with no weights at all.
    """

    method: str
    algorithm: str
    weights: tuple[str, ...]
    shipped: str | None = None
    room: Literal["unused", "used", "needed"] = "unused"
    bare: bool = False

    def kind_of(self, weights: object) -> str | None:
        """Which of its classes `weights` belongs to."""
        names = class_names(weights, "ddsp_dereverb", "torch")
        return next((name for name in names if name in self.weights), None)

    def takes(self, weights: Sequence[object]) -> bool:
        return all(map(self.kind_of, weights)) if weights else self.bare

    def build(self, weights: Sequence[object]) -> Any:
        given = {self.kind_of(each): each for each in weights}
        algorithm = pkgutil.resolve_name(f"ddsp_dereverb.dereverb.algorithms.{self.algorithm}")
        return algorithm(*map(given.get, self.weights))


RESTORING = ("RestoringChain", "RestorationNetwork", "MusicNetwork")
MASK, LINEAR = ("MaskNetwork",), ("DecayedDeconvolution",)
# The first row of a method is the one that runs unless the user gives weights.
TABLE = (
    Row("auto", "restoring:Restoring", RESTORING, "default", room="used"),
    Row("auto", "masked:Masked", MASK + LINEAR, "dereverb", room="used", bare=True),
    Row("inverse", "inverse:Inverse", LINEAR, "inverse", room="needed", bare=True),
    Row("cepstral", "inverse:Cepstral", LINEAR, room="needed", bare=True),
    Row("mar", "mar:PredictionAlone", ("MAR",), bare=True),
    Row("neural", "restoring:RestoringAlone", RESTORING, "default"),
    Row("neural", "masked:MaskAlone", MASK, "dereverb"),
    Row("live", "live:Live", ("LiveNetwork",), "live"),
    Row("own", "own:Own", ("Module",)),
    Row("quick", "masked:Quick", MASK, "dereverb"),
)
METHODS = {row.method: next(x for x in TABLE if x.method == row.method) for row in TABLE}
NEED_A_ROOM = tuple(name for name, row in METHODS.items() if row.room == "needed")
# Those that need no weights from the user.
READY = tuple(name for name, row in METHODS.items() if row.shipped or row.bare)
# What can be done with music.
MUSIC = ("auto", "keep", "lower")


def class_names(thing: object, *packages: str) -> list[str]:
    """Of the classes that `thing` belongs to, those that are defined in these packages."""
    classes = type(thing).__mro__
    return [each.__name__ for each in classes if each.__module__.partition(".")[0] in packages]


def rows_of(method: str) -> list[Row]:
    if method not in METHODS:
        cause = f"there is no method {method!r}"
        raise InputError(Message("bad_setting", cause, f"choose from {', '.join(METHODS)}"))
    return [row for row in TABLE if row.method == method]


def can_use(method: str, weights: Sequence[object]) -> bool:
    return any(row.takes(weights) for row in rows_of(method))


def find_row(method: str, weights: Sequence[object]) -> Row:
    """The first row of a method that takes all of these weights."""
    if row := next((row for row in rows_of(method) if row.takes(weights)), None):
        return row
    if not weights:
        cause = f"the {method} method needs a network or a module"
        raise InputError(Message("needs_weights", cause, "give it as `tuned`"))
    others = dict.fromkeys(row.method for row in TABLE if made_for(row, weights))
    choice = f", or use the {' or the '.join(others)} method" if others else ""
    cause = f"the {method} method cannot use these weights"
    raise InputError(Message("wrong_weights", cause, f"leave them out{choice}"))


def made_for(row: Row, weights: Sequence[object]) -> bool:
    """`own` takes any module when it is asked for, but is not made for one of ours."""
    ours = any(class_names(each, "ddsp_dereverb") for each in weights)
    return row.takes(weights) and not (ours and row.method == "own")


def method_for(weights: object, method: str, has_room: bool) -> str:
    """Weights that the default cannot use, such as a tuned `MAR`, choose their own method."""
    home = next((row.method for row in TABLE if made_for(row, [weights])), "auto")
    if home == "auto" or method in (home, "own"):
        return method
    if method != "auto" or has_room:
        cause = f"these weights run alone, as the {home} method"
        raise InputError(Message("runs_alone", cause, "leave out `method` and `room`"))
    return home
