"""How much cleaning changed a file, and the plain reason when that is next to nothing."""

import math
from dataclasses import astuple, dataclass

import torch
from torch import Tensor

# A difference this far below the input can hardly be heard.
UNCHANGED_DB = -20.0
MOSTLY, LEAST_MUSIC_SECONDS = 0.7, 1.0


@dataclass(frozen=True)
class Change:
    """Sums over blocks: their length, that of their music, and the input's and the change's energy.

    The change is what is left of the output's difference from the input once their levels match.
    """

    seconds: float = 0.0
    music_seconds: float = 0.0
    energy: float = 0.0
    changed: float = 0.0

    @classmethod
    def between(cls, before: Tensor, after: Tensor, music: list[float]) -> list["Change"]:
        """Per second, for each item of `(batch, channel, time)` audio."""
        before, after = ((x - x.mean(-1, keepdim=True)).flatten(1) for x in (before, after))
        peak = before.abs().amax(1, keepdim=True).clamp(min=1e-30)
        before, after = before / peak, after / peak
        unlike = (1 - torch.cosine_similarity(before, after, eps=1e-12).square()).clamp(min=0)
        rows = torch.stack([peak[:, 0], before.square().mean(1), unlike], 1).tolist()
        return [
            cls(1, share, peak**2 * energy, peak**2 * energy * changed)
            for (peak, energy, changed), share in zip(rows, music or [0] * len(rows), strict=True)
        ]

    def plus(self, per_second: "Change", seconds: float) -> "Change":
        pairs = zip(astuple(self), astuple(per_second), strict=True)
        return Change(*(total + seconds * more for total, more in pairs))

    @property
    def decibels(self) -> float | None:
        """The change against the input. None for silence."""
        return 10 * math.log10(self.changed / self.energy + 1e-10) if self.energy else None

    def notes(self, held_back: str | None) -> list[str]:
        """`held_back` says why the settings may have done little, if they may."""
        if not self.seconds:
            return []
        if self.decibels is None:
            return ["is silent, so nothing was changed"]
        if self.decibels > UNCHANGED_DB:
            left = f"{self.music_seconds:.0f} s sound like music with no speech, which is kept"
            return [left] if self.music_seconds >= LEAST_MUSIC_SECONDS else []
        reason = held_back or "it is dry and quiet already"
        if self.music_seconds > MOSTLY * self.seconds:
            reason = "it sounds like music or singing; to dry that, use a sweep or --method mar"
        return [f"came out nearly as it went in, because {reason}"]
