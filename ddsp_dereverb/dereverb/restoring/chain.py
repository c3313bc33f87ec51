"""All stages of the default, which train, save and load as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.arrays import Array, arrays
from ddsp_dereverb.dereverb.blind.echo import without_echoes
from ddsp_dereverb.dereverb.blind.gated import GatedPrediction
from ddsp_dereverb.dereverb.calibrated.doubt import at_each_sample
from ddsp_dereverb.dereverb.calibrated.fit import FITS_ALL, named_by_fit, worth_predicting
from ddsp_dereverb.dereverb.calibrated.graded import GradedInverse, Inverted
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration
from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.programme.music import NOT_MUSIC
from ddsp_dereverb.dereverb.programme.plan import Layers, Wishes
from ddsp_dereverb.dereverb.programme.timeline import ODDS_ROWS, Timeline, step_count
from ddsp_dereverb.dereverb.restoring.listening import missed_noise, music_odds, step_powers
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.lengths import (
    Lengths,
    as_batch,
    at_rate,
    listed,
    of_items,
    within,
)
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import sent
from ddsp_dereverb.dsp.stft import full_precision, waveform
from ddsp_dereverb.dsp.tidy import Tidied, tidied
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.music import RATE as MUSIC_RATE
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration.network import RestorationNetwork
from ddsp_dereverb.reductions import Reductions

LEARNABLE = ("decay", "epsilon", "mar_epsilon", "network")
GUIDE: dict[str, Any] = {"channels": 1, "frame": 0.032, "target": "dry"}
# A calibration for each item or none, the reductions, and whether to predict.
Steps = tuple[Calibration | list[Calibration] | None, Reductions | None, bool]


class Separated(NamedTuple):
    """An array's `talk`, the `bed` that it lacks if that was asked for, and two rows of powers."""

    talk: Tensor
    bed: Tensor | None
    voice_and_noise: Tensor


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


def sounding_arrays(audio: Tensor, rate: int, lengths: Lengths) -> list[Array]:
    """Without dead channels. A GPU would take longer to say which those are than to clean them."""
    found = arrays(audio, rate, lengths)
    if not audio.is_cpu:
        return found
    live = audio.any(-1)
    sounding = [array for array in found if live[array.at(live)].any()]
    # Silence too must give a result that gradients can pass.
    return sounding or (found if torch.is_grad_enabled() else [])


def drying_of_music(
    audio: Tensor, tidy: Tidied, inverse: Inverted | None, rate: int, reductions: Reductions
) -> Tensor:
    """Music that stands alone is not even declipped, but a profile that fits can still dry it."""
    if inverse is None:
        return torch.zeros_like(audio)
    # Music can hide its room for a moment. Where a profile fits all the rest, it fits there too.
    fit = inverse.local_fit.masked_fill(inverse.fit[:, None, None] >= FITS_ALL, 1)
    played = (1 - reductions.gains[0]) * at_each_sample(fit, rate, audio.shape[-1])
    return played * (inverse.inverted * tidy.gain_back - audio)


def fetched(timelines: Tensor, scale: Tensor) -> np.ndarray:
    """In one wait, with the powers at the input's level, for which float32 lacks the range."""
    both = torch.cat([timelines, scale[..., None].expand_as(timelines[:, :, :1])], 2)
    rows = both.cpu().double().numpy()
    rows[:, :, ODDS_ROWS:] *= rows[:, :, -1:] ** 2
    return rows[:, :, :-1]


class RestoringChain(nn.Module):
    """The default, with all its parameters. `Dereverb(tuned=chain)` runs it on files.

    A `GradedInverse` undoes the room if its response is known, and `GatedPrediction` subtracts
    what the past predicts. The `RestorationNetwork` sees both results and gives the dry voice.
    Music that the `MusicNetwork` finds standing alone stays as it was. A new chain has
    random networks; `default_chain` gives the shipped one.

    Args:
        learn: Which of `decay`, `epsilon`, `mar_epsilon` and `network` get gradients.
        network, music, guide: Arguments of the restoring network, of the music network, and of the
            small `MaskNetwork` that guides prediction across channels.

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
        self.inverse = GradedInverse()
        self.prediction = GatedPrediction(MaskNetwork(**GUIDE | (guide or {})))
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

    def predicted(
        self, heard: Tensor, rate: int, wanted: list[bool], lengths: Lengths = None
    ) -> Tensor:
        """Without distinct echoes and with prediction, for the items that are `wanted`."""
        if all(wanted):
            once = without_echoes(heard, rate, lengths)
            late_gone: Tensor = self.prediction(once, rate, one_array=True, lengths=lengths)
            return late_gone
        if not any(wanted):
            return heard
        items = sent(torch.tensor(wanted).nonzero()[:, 0], heard.device)
        part = self.predicted(heard[items], rate, [True] * len(items), of_items(lengths, items))
        return heard.index_put((items,), part)

    def _separated(
        self,
        heard: Tensor,
        inverted: Tensor | None,
        rate: int,
        predict: list[bool],
        reductions: Reductions,
        with_bed: bool,
        lengths: Lengths = None,
    ) -> Separated:
        transform, samples = self.network.transform, heard.shape[-1]
        spectrum = transform(self.predicted(heard, rate, predict, lengths), rate)
        other = None if inverted is None else transform(inverted, rate)
        voice, noise = self.network(spectrum, rate, other, lengths=lengths, spectra=True)
        voice = within(voice, transform.frames(lengths, rate))
        del other
        powers = [step_powers(x, transform, rate, samples, lengths) for x in (voice, noise)]
        # The reverberation is whatever is neither voice nor noise.
        (reverb_gain, noise_gain), missed_gain, bed = reductions.gains, reductions.missed_gain, None
        missed = None
        if with_bed or missed_gain != reverb_gain:
            spectrum = transform(heard, rate) if any(predict) else spectrum
            remainder = (spectrum - voice).sub_(noise)
            missed = missed_noise(voice, noise, remainder, transform.hop)
            del remainder
        del spectrum
        mixed = (voice * (1 - reverb_gain)).add_(noise, alpha=noise_gain - reverb_gain)
        del voice
        if missed is not None and missed_gain != reverb_gain:
            mixed = mixed.add_(missed, alpha=missed_gain - reverb_gain)
        talk = transform.inverse(mixed, rate, samples).add(heard, alpha=reverb_gain)
        del mixed
        if missed is not None and with_bed:
            lacking = (noise * (1 - noise_gain)).add_(missed, alpha=1 - missed_gain)
            bed = transform.inverse(lacking, rate, samples)
        return Separated(talk, bed, torch.stack(powers, 1))

    def one_array(
        self,
        heard: Tensor,
        inverted: Tensor | None,
        rate: int,
        predict: list[bool],
        reductions: Reductions,
    ) -> tuple[Tensor, Tensor]:
        """The cleaned audio with all music lowered, and the share of each item that is voice."""
        found = self._separated(heard, inverted, rate, predict, reductions, with_bed=False)
        transform = self.network.transform
        whole = step_powers(transform(heard, rate), transform, rate, heard.shape[-1]).sum(-1)
        return found.talk, found.voice_and_noise[:, 0].sum(-1) / (whole + TINY)

    def _share_of_block(
        self,
        tidy: Tidied,
        inverse: Inverted | None,
        array: Array,
        rate: int,
        predict: list[bool],
        reductions: Reductions,
        lengths: Lengths,
    ) -> tuple[Separated, Tensor]:
        """`_separated` on an array of a block, and its `(item, row, step)` timeline."""
        at = array.at(tidy.audio)
        heard, inverted = tidy.audio[at], None
        lengths, transform = of_items(lengths, array.items), self.network.transform
        low = resample(heard.detach(), rate, MUSIC_RATE, lengths)
        own = at_rate(lengths, rate, MUSIC_RATE)
        odds = music_odds(self.music, low, own)
        level = step_powers(transform(low, MUSIC_RATE), transform, MUSIC_RATE, low.shape[-1], own)
        if inverse is not None:
            heard = inverse.heard[at]
            inverted = inverse.inverted[at] * inverse.useful[at][..., None]
        wanted = [predict[item] for item in array.items]
        with_bed = not heard.is_cpu or bool(odds[:, 0].max() > NOT_MUSIC)  # a GPU would wait
        found = self._separated(heard, inverted, rate, wanted, reductions, with_bed, lengths)
        return found, torch.cat([odds, level[:, None], found.voice_and_noise], 1)

    def layered(
        self,
        audio: Tensor,
        rate: int,
        calibration: Calibration | list[Calibration] | None = None,
        reductions: Reductions | None = None,
        predict: bool = True,
        lengths: Lengths = None,
    ) -> Cleaned:
        """`restore`, with the music still undecided."""
        tidy, reductions = tidied(audio, rate), reductions or Reductions()
        inverse = self.inverse(tidy.audio, calibration, rate, lengths) if calibration else None
        wanted = [predict and each for each in worth_predicting(inverse, len(audio))]
        shares = [
            (array, *self._share_of_block(tidy, inverse, array, rate, wanted, reductions, lengths))
            for array in sounding_arrays(tidy.audio, rate, lengths)
        ]
        talk, bed, music = torch.zeros_like(audio), None, None
        shape = (*audio.shape[:2], len(Timeline._fields), step_count(audio.shape[-1], rate))
        timelines = audio.new_zeros(shape)
        timelines[:, :, 0] = NOT_MUSIC  # for dead channels
        while shares:
            array, found, timeline = shares.pop()
            at = array.at(talk)
            talk[at], timelines[at] = found.talk, timeline[:, None].to(audio)
            if found.bed is not None:
                bed = torch.zeros_like(audio) if bed is None else bed
                bed[at] = found.bed
        if bed is not None:
            drying = drying_of_music(audio, tidy, inverse, rate, reductions)
            music = torch.stack([bed * tidy.gain_back, drying], 1)
        steps = [step_count(samples, rate) for samples in listed(lengths, audio)]
        rows = [
            item[..., :n] for item, n in zip(fetched(timelines, tidy.scale), steps, strict=True)
        ]
        dry = talk * tidy.gain_back
        cleaned = named_by_fit(dry, inverse) if predict else Cleaned.by("neural", dry)
        cleaned.layers = Layers(music, rows)
        return cleaned

    def restore(
        self,
        audio: Tensor,
        rate: int,
        calibration: Calibration | list[Calibration] | None = None,
        reductions: Reductions | None = None,
        predict: bool = True,
        lengths: Lengths = None,
    ) -> Cleaned:
        """Clean a `(batch, channel, time)` block, at its natural level. Its padding is zeros."""
        cleaned = self.layered(audio, rate, calibration, reductions, predict, lengths)
        return cleaned.decided(audio, rate, Wishes())

    def forward(
        self,
        audio: Tensor,
        rate: int,
        response: Tensor | None = None,
        recorded: Tensor | None = None,
        played: Tensor | None = None,
        *,
        lengths: Any = None,
        layered: Steps | None = None,
    ) -> Any:
        """Dry `(batch, channel, time)` audio.

        `response` is each item's room, as `(batch, channel, time)` taps like `Room.response`. In
        its place, `recorded` and `played` can give each item's sweep, as for `Room.from_sweep`.
        `Dereverb` gives the arguments of `layered`, and gets its result.
        """
        if layered:
            return self.layered(audio, rate, *layered, lengths)
        audio, own = as_batch(waveform(audio, 3), lengths)
        room = recorded if response is None else response
        if isinstance(room, Room):
            cause = "the chain takes a room's taps"
            raise InputError(Message("wrong_kind", cause, "give room.response[None]"))
        if room is not None and room.shape[:-1] != audio.shape[:-1]:
            cause = "the room does not match the audio"
            remedy = "give audio, and any response, shaped (batch, channel, time) alike"
            raise InputError(Message("bad_shape", cause, remedy))
        rooms = calibrations(audio, rate, response, recorded, played)
        dry = self.restore(audio, rate, rooms, lengths=own).audio
        # Prediction is skipped where a profile fits. Its gradient is then 0, and not missing.
        learning = [each for each in self.prediction.parameters() if each.requires_grad]
        return sum((0 * each.sum() for each in learning), dry)
