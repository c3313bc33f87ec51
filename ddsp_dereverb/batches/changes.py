"""How much cleaning changed a file, and the plain reason when that is next to nothing."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import torch
from torch import Tensor

from ddsp_dereverb.dsp.linking import frame_spectra
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import Message

# A difference this far below the input can hardly be heard.
UNCHANGED_DB = -20.0
MOSTLY, LEAST_MUSIC_SECONDS = 0.7, 1.0


def magnitudes(audio: Tensor, rate: int) -> Tensor:
    """Each item's spectrogram from about 50 Hz, in a row. Phase is left out: it is hardly heard."""
    return power(frame_spectra(audio, rate)[..., 2:]).sqrt().flatten(1)


@dataclass(frozen=True)
class Change:
    """Sums over blocks: their length, that of their music, and the input's and the change's energy.

    The change is what is left of the output's difference from the input once their levels match.
    `wordless_seconds` is the length of the blocks with neither voice nor music.
    """

    seconds: float = 0.0
    music_seconds: float = 0.0
    energy: float = 0.0
    changed: float = 0.0
    wordless_seconds: float = 0.0

    @classmethod
    def between(
        cls,
        before: Tensor,
        after: Tensor,
        rate: int,
        music: Sequence[float] = (),
        wordless: Sequence[bool] = (),
    ) -> list["Change"]:
        """Per second, for each item of `(batch, channel, time)` audio. See `Cleaned`."""
        before, after = (x - x.mean(-1, keepdim=True) for x in (before, after))
        peaks = before.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        before, after = before / peaks, after / peaks
        alike = torch.cosine_similarity(
            magnitudes(before, rate), magnitudes(after, rate), eps=1e-12
        )
        measured = [peaks.flatten(), before.square().mean((1, 2)), (1 - alike**2).clamp(min=0)]
        rows = torch.stack(measured, 1).tolist()
        return [
            cls(1, tune, peak**2 * energy, peak**2 * energy * unlike, no_voice)
            for (peak, energy, unlike), tune, no_voice in zip(
                rows, music or [0] * len(rows), wordless or [False] * len(rows), strict=True
            )
        ]

    def plus(self, per_second: "Change", seconds: float) -> "Change":
        pairs = zip(astuple(self), astuple(per_second), strict=True)
        return Change(*(total + seconds * more for total, more in pairs))

    @property
    def decibels(self) -> float | None:
        """The change against the input. None for silence."""
        return 10 * math.log10(self.changed / self.energy + 1e-10) if self.energy else None

    @property
    def is_noise_alone(self) -> bool:
        """A gain that restored such a file's level would bring all of its noise back."""
        return self.energy > 0 and self.wordless_seconds == self.seconds

    def notes(self, held_back: str | None) -> list[Message]:
        """`held_back` says why the settings may have done little, if they may."""
        if not self.seconds:
            return []
        if self.decibels is None:
            return [Message("silent", "is silent, so nothing was changed")]
        if self.is_noise_alone:
            cause = "has no speech that could be found, so all of it counts as noise"
            return [Message("no_speech", cause)]
        if self.decibels > UNCHANGED_DB:
            left = f"{self.music_seconds:.0f} s sound like music with no speech, which is kept"
            return [Message("music_kept", left)] * (self.music_seconds >= LEAST_MUSIC_SECONDS)
        unchanged = "came out nearly as it went in, because"
        if self.music_seconds > MOSTLY * self.seconds:
            remedy = 'to dry that, use a sweep or `method="mar"`'
            return [Message("all_music", f"{unchanged} it sounds like music or singing", remedy)]
        return [Message("unchanged", f"{unchanged} {held_back or 'it is dry and quiet already'}")]
