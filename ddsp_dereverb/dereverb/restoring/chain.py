"""All stages of the default method, which train, save and load as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.blind.guided import GuidedPrediction
from ddsp_dereverb.dereverb.calibrated.graded import GradedInverse, Inverted
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT
from ddsp_dereverb.dereverb.restoring.channels import arrays, voice_and_noise
from ddsp_dereverb.dereverb.restoring.music import by_sample, music_weight
from ddsp_dereverb.dereverb.restoring.remainder import missed_noise
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.declip import declip
from ddsp_dereverb.dsp.levels import TINY, peak_scale, remove_offset, sounding_samples
from ddsp_dereverb.dsp.stft import full_precision, power, waveform
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration.description import FRAME
from ddsp_dereverb.networks.restoration.network import RestorationNetwork

LEARNABLE = ("decay", "epsilon", "mar_epsilon", "network")
# Where a profile fits this share of a take, prediction would add too little to be worth its time.
FITS_ALL = 0.9
GUIDE: dict[str, Any] = {"channels": 1, "frame": 0.032, "target": "dry"}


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
        raise InputError("give the room once: as its response, or as both recorded and played")
    with full_precision(audio):
        sweeps = zip(recorded, played.expand(len(recorded), -1, -1), strict=True)
        return [Room.from_sweep(*each, rate).calibration("complex", rate, audio) for each in sweeps]


def energy(spectrum: Tensor) -> Tensor:
    """Of each item, from 125 Hz, since rumble can outweigh a clear voice many times."""
    return power(spectrum.detach()[..., round(125 * FRAME) :, :]).sum((1, 2, 3))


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
            raise InputError(f"cannot learn {names}; give a list of {', '.join(LEARNABLE)}")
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

    def restore(
        self,
        audio: Tensor,
        rate: int,
        calibration: Calibration | None = None,
        reductions: Reductions | None = None,
        predict: bool = True,
    ) -> Restored:
        """Clean a `(batch, channel, time)` block, at its natural level."""
        sounding, scale, length = sounding_samples(audio), peak_scale(audio), audio.shape[-1]
        tidy = remove_offset(declip(audio / scale, rate), sounding)
        inverse = None if calibration is None else self.inverse(tidy, calibration, rate)
        heard, reductions = tidy if inverse is None else inverse.heard, reductions or Reductions()

        fits = [0.0] * len(audio) if inverse is None else inverse.fit.tolist()
        parts, (music, voiced) = [], audio.new_zeros(2, *audio.shape[:2], 1)
        for items, channels in arrays(tidy, rate):
            at = torch.tensor(items)[:, None], torch.tensor(channels)
            # A GPU would take longer to say whether there is work here, and below, than to do it.
            if audio.is_cpu and len(channels) < audio.shape[1] and not tidy[at].any():
                continue
            inverted, wanted = None, [predict and fits[item] < FITS_ALL for item in items]
            if inverse is not None:
                inverted = inverse.inverted[at] * inverse.useful[at][..., None]
            whole = (len(items), len(channels)) == audio.shape[:2]  # which then needs no copy
            voices, share = self.one_array(
                heard if whole else heard[at], inverted, rate, wanted, reductions
            )
            weight = music_weight(self.music, tidy[at], rate)
            if not audio.is_cpu or weight.any():
                kept = remove_offset(audio[at] / scale[items], sounding[at])
                if inverse is not None:  # music that was played in the room can still be dried
                    played = (1 - reductions.gains[0]) * by_sample(inverse.holds[at], length)
                    kept = kept.lerp(inverse.inverted[at], played)
                voices = voices.lerp(kept, by_sample(weight, length))
            music[at] = weight.mean(-1, keepdim=True)
            voiced[at] = share[:, None, None].to(voiced)
            parts.append((at, voices))
        cleaned = torch.zeros_like(audio)
        for at, voices in parts:
            cleaned[at] = voices
        music, voiced = music.amax((1, 2)), voiced.amax((1, 2))
        return Restored(cleaned * (sounding * scale), music, inverse, voiced)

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
            raise InputError("the chain takes a room's taps; give room.response[None]")
        if room is not None and room.shape[:-1] != audio.shape[:-1]:
            raise InputError("give audio, and any response, shaped (batch, channel, time) alike")
        if rooms := calibrations(audio, rate, response, recorded, played):
            items = zip(audio.split(1), rooms, strict=True)
            dry = torch.cat([self.restore(item, rate, each).audio for item, each in items])
        else:
            dry = self.restore(audio, rate).audio
        # Prediction is skipped where a profile fits. Its gradient is then 0, and not missing.
        learning = [each for each in self.prediction.parameters() if each.requires_grad]
        return sum((0 * each.sum() for each in learning), dry)
