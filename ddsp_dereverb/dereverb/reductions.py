"""The controls of an algorithm that can tell the room from the noise."""

from typing import NamedTuple


class Reductions(NamedTuple):
    """How far the reverberation and the noise are lowered, in dB. 0 leaves either as it is.

    A trace of the noise stays by default, since a floor that is steady sounds better than one
    that comes and goes.
    """

    reverb_db: float = float("inf")
    noise_db: float = 30.0

    @property
    def gains(self) -> tuple[float, float]:
        return 10 ** (-self.reverb_db / 20), 10 ** (-self.noise_db / 20)

    @property
    def missed_gain(self) -> float:
        """For the noise that the network missed. None of it stays in the default's faint floor."""
        faded_in = (Reductions().noise_db - self.noise_db) / 3
        return self.gains[1] * min(max(faded_in, 0), 1)
