"""The methods of `Dereverb`, and their controls. This needs no torch, for `--help`."""

from typing import Literal, NamedTuple

from ddsp_dereverb.errors import bad_setting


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


class Reductions(NamedTuple):
    """How far the reverberation and the noise are lowered, in dB. 0 leaves either as it is.

    A trace of the noise stays by default, since a floor that is steady sounds better than one
    that comes and goes.
    """

    reverb_db: float = float("inf")
    noise_db: float = 30.0

    def but(self, reverb_db: float | None, noise_db: float | None) -> "Reductions":
        """With those that are given."""
        given = zip((reverb_db, noise_db), self, strict=True)
        chosen = Reductions(*(usual if db is None else db for db, usual in given))
        if not all(db >= 0 for db in chosen):
            raise bad_setting("a reduction is a number of decibels", "give 0 (not lowered) or more")
        return chosen

    @property
    def gains(self) -> tuple[float, float]:
        return 10 ** (-self.reverb_db / 20), 10 ** (-self.noise_db / 20)

    @property
    def missed_gain(self) -> float:
        """For the noise that the network missed. None of it stays in the default's faint floor."""
        faded_in = (Reductions().noise_db - self.noise_db) / 3
        return self.gains[1] * min(max(faded_in, 0), 1)
