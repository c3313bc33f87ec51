"""The methods of `Dereverb`. This needs no torch, for `--help`."""

from typing import Literal, NamedTuple


class Method(NamedTuple):
    """What a method makes of a room profile, and the shipped weights that it runs."""

    room: Literal["unused", "used", "needed"]
    shipped: str | None = None


METHODS = {
    "auto": Method("used", "default"),
    "inverse": Method("needed", "inverse"),
    "cepstral": Method("needed"),
    "mar": Method("unused"),
    "neural": Method("unused", "default"),
    "live": Method("unused", "live"),
    "own": Method("unused"),
    "quick": Method("unused", "dereverb"),
}
NEED_A_ROOM = tuple(name for name, method in METHODS.items() if method.room == "needed")
# Those that need no weights from the user.
READY = tuple(name for name in METHODS if name != "own")
# What can be done with music.
MUSIC = ("auto", "keep", "lower")
