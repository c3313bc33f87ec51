"""The default: a graded inverse, prediction and the restoring network, as one module."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from ddsp_dereverb.dereverb.arrays import arrays
from ddsp_dereverb.dereverb.blind import GatedPrediction
from ddsp_dereverb.dereverb.ciba import FADING_STFT
from ddsp_dereverb.dereverb.cleaned import Cleaned, named_by_fit
from ddsp_dereverb.dereverb.deconvolution import Calibration
from ddsp_dereverb.dereverb.echoes import without_echoes
from ddsp_dereverb.dereverb.inverse import GradedInverse, Inverted
from ddsp_dereverb.dereverb.programme.music import FAINTEST, NOT_MUSIC
from ddsp_dereverb.dereverb.programme.plan import Layers, Wishes
from ddsp_dereverb.dereverb.programme.timeline import (
    ODDS_ROWS,
    STEPS_PER_SECOND,
    Timeline,
    step_count,
)
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.searches import at_each_sample
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.curves import interpolate, moving_mean
from ddsp_dereverb.dsp.devices import sent
from ddsp_dereverb.dsp.lengths import (
    Lengths,
    at_rate,
    checked_batch,
    held,
    if_padded,
    in_steps,
    listed,
    of_items,
    within,
)
from ddsp_dereverb.dsp.levels import TINY, Tidied, over_channels, tidied
from ddsp_dereverb.dsp.stft import STFT, full_precision, power
from ddsp_dereverb.errors import InputError, bad_setting
from ddsp_dereverb.methods import Reductions
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.music import RATE as MUSIC_RATE
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration import RestorationNetwork

# Without rumble, which can outweigh a clear voice many times, and the same at every rate.
BAND_HZ = (125, 3800)
# A generous room: its T60 in seconds, and its energy against the voice's.
LONGEST_T60, TAIL_ENERGY = 2.5, 3.0
# This share of the remainder counts as noise even where the network has found none.
SUSPECTED = 0.03
BAND_BINS = 3
# From this fit on, prediction would add too little to be worth its time.
FITS_ALL = 0.9
LEARNABLE = ("decay", "epsilon", "mar_epsilon", "network")
GUIDE: dict[str, Any] = {"channels": 1, "frame": 0.032, "target": "dry"}
# A calibration for each item or none, the reductions, and whether to predict.
Steps = tuple[Calibration | list[Calibration] | None, Reductions | None, bool]


class Take(NamedTuple):
    """An array's `(batch, channel, time)` audio, that after any inverse, and what to predict."""

    heard: Tensor
    inverted: Tensor | None
    rate: int
    predict: list[bool]
    lengths: Lengths = None


def step_powers(
    spectrum: Tensor, transform: STFT, rate: int, samples: int, lengths: Lengths = None
) -> Tensor:
    """`(batch, step)` from the `(batch, channel, freq, frame)` spectrum of so many samples."""
    band = slice(*(round(hz * transform.frame) for hz in BAND_HZ))
    frames = power(spectrum.detach()[..., band, :]).mean(2).mean(1) * (MUSIC_RATE / rate) ** 2
    hop, counts = transform.seconds_per_frame(rate), (frames.shape[-1], step_count(samples, rate))
    times, steps = (torch.arange(n, device=frames.device, dtype=frames.dtype) for n in counts)
    own = transform.frames(lengths, rate)
    smooth = moving_mean(frames, round(0.5 / STEPS_PER_SECOND / transform.hop), own)
    return interpolate(held(smooth, own), times * hop, steps / STEPS_PER_SECOND)


def smoothed(density: Tensor) -> Tensor:
    """The power in each band around each frame. Channels share it, so that directions are kept."""
    frames = pad(over_channels(density).mT, (0, -density.shape[-2] % BAND_BINS))
    bands = frames.unflatten(-1, (-1, BAND_BINS)) @ frames.new_ones(BAND_BINS)
    return avg_pool2d(bands.mT, (1, 5), 1, (0, 2))


def ringing(density: Tensor, hop: float) -> Tensor:
    """The power that a room could make of this one, in frames that are `hop` seconds apart."""
    decay, span = 10 ** (-6 * hop / LONGEST_T60), 1
    while span * hop < LONGEST_T60 and span < density.shape[-1]:
        density = density + decay**span * pad(density, (span, -span))
        span *= 2
    return TAIL_ENERGY * (1 - decay) * density


def missed_noise(voice: Tensor, noise: Tensor, remainder: Tensor, hop: float) -> Tensor:
    """The noise in `remainder`. All are `(batch, channel, freq, frame)` spectra.

    The network's estimate of the noise is cautious, and prediction takes hum away before it looks.
    But reverberation only follows a voice, so the rest is noise unless a voice has just sounded.
    """
    suspected = smoothed(power(noise).add(power(remainder), alpha=SUSPECTED))
    share = suspected / (suspected + ringing(smoothed(power(voice)), hop) + TINY)
    # Frame by frame in memory, as spectra are.
    return remainder * share.mT.repeat_interleave(BAND_BINS, -1)[..., : remainder.shape[-2]].mT


def worth_predicting(inverse: Inverted | None, items: int) -> list[bool]:
    return [True] * items if inverse is None else [x < FITS_ALL for x in inverse.fit.tolist()]


def calibrations(
    audio: Tensor, rate: int, response: Any, recorded: Tensor | None, played: Tensor | None
) -> list[Calibration]:
    """One for each item of `audio` or none, from what `RestoringChain.forward` was given."""
    room = recorded if response is None else response
    if isinstance(room, Room | Calibration):
        raise InputError("wrong_kind", "the chain takes a room's taps", "give room.response[None]")
    if room is not None and room.shape[:-1] != audio.shape[:-1]:
        cause = "the room does not match the audio"
        remedy = "give audio, and any response, shaped (batch, channel, time) alike"
        raise InputError("bad_shape", cause, remedy)
    if recorded is None and played is None:
        ratio = audio.new_ones(1, len(FADING_STFT.frequencies(rate, audio)))
        return [] if response is None else [Calibration(x, ratio) for x in response.to(audio)]
    if recorded is None or played is None or response is not None:
        cause = "the room is given twice or by half"
        remedy = "give the room once: as its response, or as both recorded and played"
        raise bad_setting(cause, remedy)
    with full_precision(audio):
        sweeps = zip(recorded, played.expand(len(recorded), -1, -1), strict=True)
        return [Room.from_sweep(*each, rate).calibration("complex", rate, audio) for each in sweeps]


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


def fetched(timelines: Tensor, scale: Tensor, rate: int, samples: list[int]) -> list[np.ndarray]:
    """In one wait, with the powers at the input's level, for which float32 lacks the range."""
    both = torch.cat([timelines, scale[..., None].expand_as(timelines[:, :, :1])], 2)
    rows = np.array(both.tolist())  # under `torch.func`, a tensor has no `numpy`
    rows[:, :, ODDS_ROWS:] *= rows[:, :, -1:] ** 2
    return [item[:, :-1, : step_count(n, rate)] for item, n in zip(rows, samples, strict=True)]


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
            raise bad_setting(f"cannot learn {names}", f"give a list of {', '.join(LEARNABLE)}")
        linear, prediction = self.inverse.linear, self.prediction
        epsilons = nn.ModuleList([prediction.mono, prediction.multichannel])
        parts = linear.decay_matrix, linear.division, epsilons, self.network
        self.requires_grad_(False)
        for name, part in zip(LEARNABLE, parts, strict=True):
            part.requires_grad_(name in names)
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

    def _listened(self, audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
        """The first `(batch, row, step)` rows of a `Timeline`: two odds, and what was heard."""
        low, transform = resample(audio.detach(), rate, MUSIC_RATE, lengths), self.network.transform
        own, step = at_rate(lengths, rate, MUSIC_RATE), MUSIC_RATE // STEPS_PER_SECOND
        with torch.no_grad():
            odds = self.music(low, MUSIC_RATE, **if_padded(own))
        music, speech = held(odds[..., ::step], in_steps(own, step)).unbind(1)
        music = music.where(music.amax(-1, True) > FAINTEST, NOT_MUSIC)
        level = step_powers(transform(low, MUSIC_RATE), transform, MUSIC_RATE, low.shape[-1], own)
        return torch.stack([music, speech, level], 1)

    def _separated(
        self, take: Take, reductions: Reductions, with_bed: bool
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """The talk, the bed that it lacks if that is asked for, and the rows of voice and noise."""
        heard, inverted, rate, predict, lengths = take
        transform, samples = self.network.transform, heard.shape[-1]
        spectrum = transform(self.predicted(heard, rate, predict, lengths), rate)
        other = None if inverted is None else transform(inverted, rate)
        voice, noise = self.network(spectrum, rate, other, lengths=lengths, spectra=True)
        voice = within(voice, transform.frames(lengths, rate))
        del other  # each spectrum is twice as large as the audio
        powers = [step_powers(x, transform, rate, samples, lengths) for x in (voice, noise)]
        # The reverberation is whatever is neither voice nor noise.
        (reverb_gain, noise_gain), missed_gain = reductions.gains, reductions.missed_gain
        if with_bed or missed_gain != reverb_gain:
            spectrum = transform(heard, rate) if any(predict) else spectrum
            missed = missed_noise(voice, noise, (spectrum - voice).sub_(noise), transform.hop)
        del spectrum
        mixed = (voice * (1 - reverb_gain)).add_(noise, alpha=noise_gain - reverb_gain)
        del voice
        if missed_gain != reverb_gain:
            mixed = mixed.add_(missed, alpha=missed_gain - reverb_gain)
        talk, bed = transform.inverse(mixed, rate, samples).add(heard, alpha=reverb_gain), None
        del mixed
        if with_bed:
            lacking = (noise * (1 - noise_gain)).add_(missed, alpha=1 - missed_gain)
            bed = transform.inverse(lacking, rate, samples)
        return talk, bed, torch.stack(powers, 1)

    def one_array(
        self,
        heard: Tensor,
        inverted: Tensor | None,
        rate: int,
        predict: list[bool],
        reductions: Reductions,
    ) -> tuple[Tensor, Tensor]:
        """The cleaned audio with all music lowered, and the share of each item that is voice."""
        talk, _, powers = self._separated(Take(heard, inverted, rate, predict), reductions, False)
        transform = self.network.transform
        whole = step_powers(transform(heard, rate), transform, rate, heard.shape[-1]).sum(-1)
        return talk, powers[:, 0].sum(-1) / (whole + TINY)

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
        talk, bed, music = torch.zeros_like(audio), None, None
        shape = (*audio.shape[:2], len(Timeline._fields), step_count(audio.shape[-1], rate))
        timelines = audio.new_zeros(shape)
        timelines[:, :, 0] = NOT_MUSIC  # for dead channels

        for array in arrays(tidy.audio, rate, lengths):
            at, own = array.at(audio), of_items(lengths, array.items)
            take = Take(tidy.audio[at], None, rate, [wanted[item] for item in array.items], own)
            rows = self._listened(take.heard, rate, own)
            if inverse is not None:
                inverted = inverse.inverted[at] * inverse.useful[at][..., None]
                take = take._replace(heard=inverse.heard[at], inverted=inverted)
            with_bed = not audio.is_cpu or bool(rows[:, 0].max() > NOT_MUSIC)  # a GPU would wait
            talk[at], its_bed, powers = self._separated(take, reductions, with_bed)
            timelines[at] = torch.cat([rows, powers], 1)[:, None].to(audio)
            if its_bed is not None:
                bed = torch.zeros_like(audio) if bed is None else bed
                bed[at] = its_bed

        if bed is not None:
            drying = drying_of_music(audio, tidy, inverse, rate, reductions)
            music = torch.stack([bed * tidy.gain_back, drying], 1)
        dry = talk * tidy.gain_back
        cleaned = named_by_fit(dry, inverse) if predict else Cleaned.by("neural", dry)
        cleaned.layers = Layers(music, fetched(timelines, tidy.scale, rate, listed(lengths, audio)))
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
        audio, own = checked_batch(audio, rate, lengths, 3)
        rooms = calibrations(audio, rate, response, recorded, played)
        dry = self.restore(audio, rate, rooms, lengths=own).audio
        # Prediction is skipped where a profile fits. Its gradient is then 0, and not missing.
        learning = [each for each in self.prediction.parameters() if each.requires_grad]
        return sum((0 * each.sum() for each in learning), dry)
