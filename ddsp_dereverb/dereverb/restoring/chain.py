"""All stages of the default method, which train, save and load as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.arrays import Array, arrays
from ddsp_dereverb.dereverb.blind.guided import GuidedPrediction
from ddsp_dereverb.dereverb.calibrated.fit import FITS_ALL
from ddsp_dereverb.dereverb.calibrated.graded import GradedInverse, Inverted
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT
from ddsp_dereverb.dereverb.reductions import Reductions
from ddsp_dereverb.dereverb.restoring.channels import voice_and_noise
from ddsp_dereverb.dereverb.restoring.music import by_sample, music_weight
from ddsp_dereverb.dereverb.restoring.remainder import missed_noise
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.tidy import Tidied, tidied
from ddsp_dereverb.dsp.levels import TINY, remove_offset
from ddsp_dereverb.dsp.stft import full_precision, power, waveform
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration.description import FRAME
from ddsp_dereverb.networks.restoration.network import RestorationNetwork

LEARNABLE = ("decay", "epsilon", "mar_epsilon", "network")
GUIDE: dict[str, Any] = {"channels": 1, "frame": 0.032, "target": "dry"}


class Restored(NamedTuple):
    """`(batch, channel, time)` audio, and what was found in each item.

    Attributes:
        music: The share of its length that was left as music.
        inverse: What the inverse made of it, if there was a profile.
        voiced: The share of its energy that is voice, in the array where that is most.
    """

    audio: Tensor
    music: Tensor
    inverse: Inverted | None
    voiced: Tensor


class Part(NamedTuple):
    """An array's cleaned sound, and the `(item, 1)` shares that `Restored` reports."""

    array: Array
    sound: Tensor
    music: Tensor
    voiced: Tensor


def assembled(parts: list[Part], like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The whole block, and each item's largest share of music and of voice."""
    cleaned, (music, voiced) = torch.zeros_like(like), like.new_zeros(2, *like.shape[:2])
    for part in parts:
        at = part.array.at
        cleaned[at], music[at], voiced[at] = part.sound, part.music, part.voiced.to(voiced)
    return cleaned, music.amax(1), voiced.amax(1)


def calibrations(
    audio: Tensor,
    rate: int,
    response: Tensor | None,
    recorded: Tensor | None,
    played: Tensor | None,
) -> list[Calibration]:
    """One for each item of `audio`, or none."""
    if recorded is None and played is None:
        ratio = audio.new_ones(1, len(FADING_STFT.frequencies(rate, audio)))
        return [] if response is None else [Calibration(x, ratio) for x in response.to(audio)]
    if recorded is None or played is None or response is not None:
        cause = "the room is given twice or by half"
        remedy = "give the room once: as its response, or as both recorded and played"
        raise InputError(Message("bad_setting", cause, remedy))
    with full_precision(audio):
        sweeps = zip(recorded, played.expand(len(recorded), -1, -1), strict=True)
        return [Room.from_sweep(*each, rate).calibration("complex", rate, audio) for each in sweeps]


def energy(spectrum: Tensor) -> Tensor:
    """Of each item, from 125 Hz, since rumble can outweigh a clear voice many times."""
    return power(spectrum.detach()[..., round(125 * FRAME) :, :]).sum((1, 2, 3))


def sounding_arrays(audio: Tensor, rate: int) -> list[Array]:
    """Without dead channels. A GPU would take longer to say which those are than to clean them."""
    return [
        array
        for array in arrays(audio, rate)
        if not audio.is_cpu or len(array.channels) == audio.shape[1] or audio[array.at].any()
    ]


def worth_predicting(inverse: Inverted | None, items: int) -> list[bool]:
    return [True] * items if inverse is None else [x < FITS_ALL for x in inverse.fit.tolist()]


def as_music(
    audio: Tensor, tidy: Tidied, inverse: Inverted | None, array: Array, reductions: Reductions
) -> Tensor:
    """What is heard of an array where it is music: the take itself, not even declipped."""
    at = array.at
    kept = remove_offset(audio[at] / tidy.scale[array.items], tidy.sounding[at])
    if inverse is None:
        return kept
    # Music that was played in the room can still be dried.
    played = (1 - reductions.gains[0]) * by_sample(inverse.local_fit[at], audio.shape[-1])
    return kept.lerp(inverse.inverted[at], played)


class RestoringChain(nn.Module):
    """The default method with all its parameters. `Dereverb(tuned=chain)` runs it on files.

    A `GradedInverse` undoes the room if its response is known, and `GuidedPrediction` subtracts
    what the past predicts. The `RestorationNetwork` sees both results and gives the dry voice.
    Stretches that the `MusicNetwork` takes for music alone stay as they were. A new chain has
    random networks; `default_chain` gives the shipped one.

    Args:
        learn: Which of `decay`, `epsilon`, `mar_epsilon` and `network` get gradients.
        network, music, guide: Arguments of the restoring network, of the music network, and of the
            small `MaskNetwork` that guides prediction.

    Example:
        >>> chain = RestoringChain(learn=["network"], network={"width": 16, "blocks": 1})
        >>> chain(torch.randn(1, 1, 8000), 8000).requires_grad
        True
    """

    channels, target = 1, "dry"

    def __init__(
        self,
        learn: Sequence[str] = ("decay", "epsilon"),
        network: dict[str, Any] | None = None,
        music: dict[str, Any] | None = None,
        guide: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.inverse = GradedInverse(DecayedDeconvolution(decay=1.0, epsilon=1.0))
        self.prediction = GuidedPrediction(MaskNetwork(**GUIDE | (guide or {})))
        self.network, self.music = RestorationNetwork(**network or {}), MusicNetwork(**music or {})
        self.learn(learn)

    @property
    def settings(self) -> dict[str, Any]:
        networks = {"network": self.network, "music": self.music, "guide": self.prediction.network}
        return {"learn": self.learnt} | {name: each.settings for name, each in networks.items()}

    def learn(self, names: Sequence[str]) -> "RestoringChain":
        """Open these of `LEARNABLE` to gradients, and freeze the rest."""
        if isinstance(names, str) or not set(names) <= set(LEARNABLE):
            cause = f"cannot learn {names}"
            remedy = f"give a list of {', '.join(LEARNABLE)}"
            raise InputError(Message("bad_setting", cause, remedy))
        linear, prediction = self.inverse.linear, self.prediction
        parts = [linear.decay_matrix, linear.division, prediction.mono, prediction.multichannel]
        kinds = ["decay", "epsilon", "mar_epsilon", "mar_epsilon"]
        self.requires_grad_(False).network.requires_grad_("network" in names)
        for kind, part in zip(kinds, parts, strict=True):
            part.requires_grad_(kind in names)
        self.learnt = list(names)
        return self

    def predicted(self, heard: Tensor, rate: int, wanted: list[bool]) -> Tensor:
        """With prediction for the items that are `wanted`."""
        items = torch.tensor(wanted).nonzero()[:, 0]
        if not len(items):
            return heard
        return heard.index_put((items,), self.prediction(heard[items], rate, one_array=True))

    def one_array(
        self,
        heard: Tensor,
        inverted: Tensor | None,
        rate: int,
        predict: list[bool],
        reductions: Reductions,
    ) -> tuple[Tensor, Tensor]:
        """The cleaned audio, and the share of each item's energy that is voice."""
        transform = self.network.transform
        spectrum = transform(self.predicted(heard, rate, predict), rate)
        other = None if inverted is None else transform(inverted, rate)
        voice, noise = voice_and_noise(self.network, spectrum, other, rate)
        voiced = energy(voice) / (energy(spectrum) + TINY)
        del spectrum, other
        # The reverberation is whatever is neither voice nor noise.
        reverb_gain, noise_gain = reductions.gains
        mixed = (voice * (1 - reverb_gain)).add_(noise, alpha=noise_gain - reverb_gain)
        if change := reductions.missed_gain - reverb_gain:
            remainder = transform(heard, rate) - voice - noise
            mixed = mixed + change * missed_noise(voice, noise, remainder, transform.hop)
        return transform.inverse(mixed, rate, heard.shape[-1]) + reverb_gain * heard, voiced

    def _as_voice(
        self,
        tidy: Tidied,
        inverse: Inverted | None,
        array: Array,
        rate: int,
        predict: list[bool],
        reductions: Reductions,
    ) -> tuple[Tensor, Tensor]:
        """`one_array` on its share of a block."""
        heard, inverted, at = tidy.audio, None, array.at
        if inverse is not None:
            heard, inverted = inverse.heard, inverse.inverted[at] * inverse.useful[at][..., None]
        if (len(array.items), len(array.channels)) != heard.shape[:2]:  # or it needs no copy
            heard = heard[at]
        wanted = [predict[item] for item in array.items]
        return self.one_array(heard, inverted, rate, wanted, reductions)

    def restore(
        self,
        audio: Tensor,
        rate: int,
        calibration: Calibration | None = None,
        reductions: Reductions | None = None,
        predict: bool = True,
    ) -> Restored:
        """Clean a `(batch, channel, time)` block, at its natural level."""
        tidy, reductions = tidied(audio, rate), reductions or Reductions()
        inverse = None if calibration is None else self.inverse(tidy.audio, calibration, rate)
        wanted = [predict and each for each in worth_predicting(inverse, len(audio))]
        parts = []
        for array in sounding_arrays(tidy.audio, rate):
            sound, voiced = self._as_voice(tidy, inverse, array, rate, wanted, reductions)
            weight = music_weight(self.music, tidy.audio[array.at], rate)
            if not audio.is_cpu or weight.any():  # a GPU is not waited for
                kept = as_music(audio, tidy, inverse, array, reductions)
                sound = sound.lerp(kept, by_sample(weight, audio.shape[-1]))
            parts.append(Part(array, sound, weight.mean(-1), voiced[:, None]))
        cleaned, music, voiced = assembled(parts, audio)
        return Restored(cleaned * tidy.gain_back, music, inverse, voiced)

    def forward(
        self,
        audio: Tensor,
        rate: int,
        response: Tensor | None = None,
        recorded: Tensor | None = None,
        played: Tensor | None = None,
    ) -> Tensor:
        """Dry `(batch, channel, time)` audio.

        `response` is each item's room, as `(batch, channel, time)` taps like `Room.response`. In
        its place, `recorded` and `played` can give each item's sweep, as for `Room.from_sweep`.
        """
        audio = waveform(audio, 3)
        room = recorded if response is None else response
        if isinstance(room, Room):
            cause = "the chain takes a room's taps"
            raise InputError(Message("wrong_kind", cause, "give room.response[None]"))
        if room is not None and room.shape[:-1] != audio.shape[:-1]:
            cause = "the room does not match the audio"
            remedy = "give audio, and any response, shaped (batch, channel, time) alike"
            raise InputError(Message("bad_shape", cause, remedy))
        if rooms := calibrations(audio, rate, response, recorded, played):
            items = zip(audio.split(1), rooms, strict=True)
            dry = torch.cat([self.restore(item, rate, each).audio for item, each in items])
        else:
            dry = self.restore(audio, rate).audio
        # Prediction is skipped where a profile fits. Its gradient is then 0, and not missing.
        learning = [each for each in self.prediction.parameters() if each.requires_grad]
        return sum((0 * each.sum() for each in learning), dry)
