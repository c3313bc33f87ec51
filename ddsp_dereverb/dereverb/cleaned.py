"""What every method hands back, for a tensor as for each block of a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.dereverb.inverse import Inverted
from ddsp_dereverb.dereverb.programme.plan import Layers, Plan, Wishes
from ddsp_dereverb.dereverb.programme.timeline import ODDS_ROWS, step_count
from ddsp_dereverb.dsp.blocks import BlockGrid, Joiner
from ddsp_dereverb.errors import Message

# Shares of a take that its profile fits. They only decide what the user is told.
FITS_MOST, FITS_SOME = 0.85, 0.1


@dataclass
class Cleaned:
    """`(batch, channel, time)` audio at its natural level, and what was done to each item.

    `music` is the share of each that was left as music, and `wordless` says if it has neither
    that nor a voice. `fit` is the share of its sound that the room profile fits, or NaN if too
    little rose above the noise to tell. These three are empty if the method does not look.
    `layers` and `levels` let a long file's music and gain be decided once, and not block by block.
    """

    audio: Tensor
    methods: list[str]
    warnings: list[list[str]]
    music: list[float] = field(default_factory=list)
    wordless: list[bool] = field(default_factory=list)
    fit: list[float] = field(default_factory=list)
    layers: Layers | None = None
    levels: Tensor | None = None

    @classmethod
    def by(cls, method: str, audio: Tensor) -> "Cleaned":
        return cls(audio, [method] * len(audio), [[] for _ in audio])

    def decided(self, original: Tensor, rate: int, wishes: Wishes) -> "Cleaned":
        # With what is kept put back into the audio, in which all but the talk was lowered.
        if self.layers is None:
            return self
        plan, items = Plan.of(self.layers.timelines, wishes), range(len(original))
        return replace(
            self,
            audio=plan.mixed(original, self.audio, self.layers.music, rate),
            music=[float(plan.music(item).kept.mean()) for item in items],
            wordless=[plan.is_noise_alone(item) for item in items],
        )

    def items(self, lengths: Sequence[int], rate: int) -> list["Cleaned"]:
        # Each as a batch of its own on the CPU, without its padding.
        audio, layers, found = self.audio.float().cpu(), self.layers, []
        music = None if layers is None or layers.music is None else layers.music.float().cpu()
        levels = None if self.levels is None else self.levels.cpu()
        for item, samples in zip(range(len(audio)), lengths, strict=True):
            at, frames = slice(item, item + 1), step_count(samples, rate) + 1
            its_music = None if music is None else music[at, ..., :samples]
            its = Cleaned(audio[at, :, :samples], self.methods[at], self.warnings[at])
            its.fit, its.layers = self.fit[at], layers and Layers(its_music, layers.timelines[at])
            its.levels = None if levels is None else levels[at, ..., :frames]
            found.append(its)
        return found


def misfit(partly: bool) -> Message:
    code, part = ("partial_misfit", "parts of ") if partly else ("misfit", "")
    cause = f"the room profile does not fit {part}the recording, so that was cleaned without it"
    how = "record the sweep from the talker's spot with the microphone unmoved"
    return Message(code, cause, f"for the best result, {how}")


def named_by_fit(dry: Tensor, inverse: Inverted | None) -> Cleaned:
    """Names each item's method by the share of it that the profile fits, and warns of a misfit."""
    if inverse is None:
        return Cleaned.by("mar+neural" if dry.shape[1] > 1 else "blind", dry)
    result = Cleaned(dry, [], [])
    for fit, sure in torch.stack([inverse.fit, inverse.audible.to(inverse.fit)], 1).tolist():
        fitting = "calibrated" if fit > FITS_MOST else "calibrated+blind"
        result.methods.append(fitting if fit > FITS_SOME else "blind")
        result.warnings.append([misfit(fit > FITS_SOME)] if sure and fit <= FITS_MOST else [])
        result.fit.append(fit if sure else math.nan)
    return result


class Gatherer:
    """Takes the cleaned blocks of a recording in order, and holds only what was measured."""

    def __init__(self, grid: BlockGrid, rate: int) -> None:
        self._grid, self._rate, self._index = grid, rate, 0
        self._joiners = [Joiner(grid) for _ in range(3)]
        self._levels: list[Tensor] = []
        self._timelines: list[np.ndarray] = []
        self._methods: dict[str, None] = {}
        self._fits: list[tuple[float, int]] = []

    def add(self, block: Cleaned) -> list[Tensor]:
        """The samples that are now final: of the audio, and of any two layers of music."""
        layers = [block.audio]
        if block.levels is not None:
            self._levels.append(block.levels[..., self._kept_steps(block.levels.shape[-1])])
        if block.layers is not None:
            music, timelines = block.layers.music, np.stack(block.layers.timelines)
            silence = block.audio.new_zeros(()).expand_as(block.audio)
            layers += [silence, silence] if music is None else music.unbind(1)
            self._timelines.append(timelines[..., self._kept_steps(timelines.shape[-1])])
        self._methods |= dict.fromkeys(block.methods[0].split("+"))
        if block.fit and not math.isnan(block.fit[0]):
            self._fits.append((block.fit[0], len(self._grid.kept(self._index))))
        self._index += 1
        return [joiner.add(layer) for joiner, layer in zip(self._joiners, layers, strict=False)]

    def _kept_steps(self, steps: int) -> np.ndarray:
        grid, kept = self._grid, self._grid.kept(self._index)
        frames = kept.start, kept.stop, self._index * grid.stride
        first, last, origin = (step_count(frame, self._rate) for frame in frames)
        stop = steps if self._index == grid.count - 1 else last - origin
        return np.arange(first - origin, stop).clip(max=steps - 1)

    def whole(self, links: Tensor, layers: Sequence[Tensor] = ()) -> Cleaned:
        """With these joined `layers`, or for a file, which keeps them elsewhere, with no sound.

        Linked channels share a timeline, since a block alone may take them for separate ones.
        The method and the mean fit are the first item's.
        """
        audio, *music = layers or [torch.empty(1, len(links), 0)]
        method = "+".join(sorted(self._methods, key=lambda name: name != "calibrated"))
        whole = Cleaned(audio, [method], [])
        if self._fits:
            fits, lengths = zip(*self._fits, strict=True)
            whole.fit = [float(np.average(fits, weights=lengths))]
        if self._levels:
            whole.levels = torch.cat(self._levels, -1)
        if self._timelines:
            items = np.concatenate(self._timelines, -1)
            linked = np.broadcast_to(links.cpu().numpy() > 0, (len(items), *links.shape[-2:]))
            shared = [
                np.stack([_shared(rows[group]) for group in groups])
                for rows, groups in zip(items, linked, strict=True)
            ]
            whole.layers = Layers(torch.stack(music, 1) if music else None, shared)
        return whole


def _shared(channels: np.ndarray) -> np.ndarray:
    return np.concatenate([channels[:, :ODDS_ROWS].max(0), channels[:, ODDS_ROWS:].mean(0)])
