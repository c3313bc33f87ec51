"""Reverberation time from an ordinary recording, and what in it would pass for its room."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.acoustics.free_decay import FreeDecayT60
from ddsp_dereverb.acoustics.kinds import NOT_SPEECH, TEST_SIGNALS, identify_sound, wrong_kind
from ddsp_dereverb.blind_t60.identification import RATE, identified_t60, refined
from ddsp_dereverb.dereverb.prediction import MAR
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.curves import moving_mean
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    as_batch,
    at_rate,
    checked_audio,
    if_padded,
    in_steps,
    listed,
    within,
)
from ddsp_dereverb.dsp.levels import TINY, mean_over, peak_scale, remove_offset, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, at_least_single, power
from ddsp_dereverb.errors import Message, bad_setting
from ddsp_dereverb.networks.decay_time import BAND_STFT, OCTAVES_HZ, DecayTimeNetwork, band_powers

STEP_SECONDS = 0.25
STEPS_EITHER_WAY = 4
# Mean log odds of speech, above which it is surely there and below which it surely is not.
SPEECH_ODDS, NO_SPEECH_ODDS = 0.0, -1.5
LEAST_SPEECH_SECONDS = 3.0

FALL_STFT = STFT(0.024, 0.008)
FALL_FRAMES = 5
# Even a steady sound falls this far now and then.
CHANCE_FALL_DB = 4.0
# Ranges of level, in dB from the mean, from which falls are compared.
SLICES_DB = ((0, 20), (-6, 3), (-12, -3), (-18, -9), (-24, -15), (-30, -21))

METHODS = ("auto", "mar", "baseline", "oracle")
SHORTEST_SECONDS = 3.0
# Of a file. More adds little, and this bounds the memory.
LISTENED_SECONDS = 120
# Files are read at this rate, since a fast sweep is soon past 4 kHz.
LISTENED_RATE = 16_000
LEAST_SWING_DB = 6.0
LONGEST_IDENTIFIED = 1.8  # in a response of one second
# The confidence is the estimated chance that the truth lies within this factor.
TOLERANCE = 1.2
MIDDLE = OCTAVES_HZ.index(1000)
# The first that holds is given, but the kind of a sound goes before all except "steady".
REASONS = (
    None,
    Message("silent", "the recording is silent, as far as it was heard"),
    Message(
        "too_short",
        f"the recording holds under {SHORTEST_SECONDS:g} s of sound",
        "give 10 s or more of speech",
    ),
    Message("steady", "the sound is steady, so no decay can be heard", "give speech or drums"),
    Message(
        "no_decay",
        "no decay could be fitted",
        "try the auto method, and check that a dry file is this take's",
    ),
    Message(
        "gated",
        "a noise gate or an expander cuts the decays short",
        "give the recording from before it",
    ),
    *(wrong_kind(kind, NOT_SPEECH) for kind in TEST_SIGNALS),
)
# The `steepening` from which a gate is likely, and certain. Speech in rooms seldom passes 1.3.
MAYBE_GATED, GATED, GATED_DRUMS = 1.4, 1.6, 2.2
MAYBE_GATED_NOTE = Message(
    "maybe_gated", "a noise gate may have cut the decays short, so the room may ring longer"
)
NO_SPEECH_NOTE = Message(
    "no_speech",
    "no speech was heard",
    "the estimate holds for drums or applause in the room, but not for music that was mixed in",
)


def widened(marks: Tensor, reach: int) -> Tensor:
    return max_pool1d(marks, 2 * reach + 1, 1, reach)


def mean_squares(audio: Tensor, size: int) -> Tensor:
    return avg_pool1d(pad(audio.square(), (0, -audio.shape[-1] % size)), size)


def is_sustained(audio: Tensor) -> Tensor:
    """Whether `(batch, 1, time)` audio is mostly near its mean level, as drums are not."""
    energy = mean_squares(audio, RATE // 50)[:, 0]
    energy = energy.masked_fill(energy == 0, math.nan)
    return energy.nanquantile(0.5, -1) > 0.5 * energy.nanmean(-1)


def find_speech(audio: Tensor, odds: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """By the log `odds` of speech: 0 where other sound plays instead, and if there is speech."""
    size = round(STEP_SECONDS * RATE)
    steps = in_steps(lengths, size)
    whole = moving_mean(mean_squares(audio, size), STEPS_EITHER_WAY, steps)
    odds = moving_mean(odds[..., ::size], STEPS_EITHER_WAY, steps)
    speech = ((odds > SPEECH_ODDS) & (whole > 1e-4 * whole.amax(-1, keepdim=True))).to(audio)
    # A pause is not speech either, but it is where the room is heard.
    other = (odds < NO_SPEECH_ODDS) & (whole > 0.01 * mean_over(whole, speech))
    # The detector misses a word now and then, so only long stretches count.
    other = within(1 - widened(within(1 - other.to(audio), steps), STEPS_EITHER_WAY + 1), steps)
    other = widened(other, 2 * STEPS_EITHER_WAY + 2)
    has_speech = (speech * (1 - other)).sum(-1, keepdim=True) * STEP_SECONDS >= LEAST_SPEECH_SECONDS
    # With no speech, all is kept.
    kept = (1 - other * has_speech)[..., None].expand(-1, -1, -1, size).flatten(-2)
    return kept[..., : audio.shape[-1]], has_speech[:, 0, 0]


def steepening(audio: Tensor, kept: Tensor, lengths: Lengths) -> Tensor:
    """How many times faster `(batch, 1, time)` audio can fall when quiet than when loud.

    A room's decay keeps its pace or slows down, which gives about 1. A gate or an expander
    hurries it below a threshold.
    """
    density = within(power(FALL_STFT(audio * kept, RATE)), FALL_STFT.frames(lengths, RATE))
    # The end of the sound and the edges of what is `kept` are cuts, not falls.
    ended = (audio != 0).flip(-1).cumsum(-1).flip(-1) == 0
    step = round(FALL_STFT.hop * RATE)
    cuts = pad((1 - kept * ~ended).to(audio), (0, 2 * step), value=1)[..., ::step]
    usable = widened(cuts, FALL_FRAMES + 3)[:, 0, : density.shape[-1]] == 0
    low, high = (round(hz * FALL_STFT.frame) for hz in (250, 3500))
    bands = torch.stack([part.sum(1) for part in density[:, 0, low:high].tensor_split(8, 1)], 1)
    total = bands.sum(1)
    mean = mean_over(total, sounding_frames(density)[:, 0, 0]) + TINY
    level = 10 * (total / mean + 1e-12).log10()
    each = 10 * (bands / mean[:, None] + 1e-12).log10()
    fall = (each - pad(each, (-FALL_FRAMES, FALL_FRAMES), "replicate")).mean(1)
    fastest = []
    for bottom, top in SLICES_DB:
        inside = usable & (level > bottom) & (level < top)
        pace = fall.masked_fill(~inside, math.nan).nanquantile(0.95, -1).clamp(min=CHANCE_FALL_DB)
        fastest.append(pace.masked_fill(inside.sum(-1) <= 25, math.nan))
    paces = torch.stack(fastest, -1)
    above = [paces[:, :end].nan_to_num(math.inf).amin(-1) for end in range(1, len(SLICES_DB))]
    return (paces[:, 1:] / torch.stack(above, -1)).nan_to_num(0).amax(-1)


@dataclass(frozen=True)
class T60Estimate:
    """Seconds, NaN where there is no answer. `t60` is that of the 1 kHz octave.

    `octaves` is `(..., octave)` over `bands_hz`. Only `auto` has a `confidence`: the chance
    that the room's T20 at 1 kHz lies within a factor of 1.2 of `t60`.
    `left_out` is the seconds of music or other sound that were not listened to.
    """

    t60: Tensor
    octaves: Tensor
    confidence: Tensor
    _reasons: Tensor
    bands_hz: tuple[float, ...] = OCTAVES_HZ
    left_out: Tensor | None = None
    _doubts: dict[Message, Tensor] = field(default_factory=dict)

    def notes(self, item: int | tuple[int, ...] = ()) -> list[Message]:
        """What was left out, and what gives cause to doubt `t60`."""
        lines = [note for note, holds in self._doubts.items() if holds[item]]
        if self.left_out is not None and (seconds := float(self.left_out[item])):
            cause = f"{seconds:.0f} s of music or other sound than speech were left out"
            lines.append(Message("sounds_left_out", cause))
        return lines

    def reason(self, item: int | tuple[int, ...] = ()) -> Message | None:
        """Why `t60` is NaN, if it is. A batch takes the item's index."""
        return REASONS[int(self._reasons[item])]


def chance_of_being_right(spread: Tensor) -> Tensor:
    """That a Laplace error of ln T60 with this scale lies within the `TOLERANCE`."""
    return -torch.expm1(-math.log(TOLERANCE) / spread)


@torch.no_grad()
def obstacles(audio: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each item of `(batch, 1, time)` audio at 8 kHz is silent, too short, or steady."""
    powers, counts = band_powers(audio, RATE), BAND_STFT.frames(lengths, RATE)
    sounding = sounding_frames(powers)[:, 0, 0]
    level = moving_mean(10 * (powers[:, 0] + 1e-5).log10().mean(1), 2, counts)
    level = level.masked_fill(moving_mean(sounding, 5, counts) < 0.99, math.nan)
    swing = level.nanquantile(0.98, -1) - level.nanquantile(0.05, -1)
    seconds = sounding.sum(-1) * BAND_STFT.hop
    return seconds == 0, seconds < SHORTEST_SECONDS, ~(swing > LEAST_SWING_DB)


def other_kinds(audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
    """For `(batch, channel, time)`, the index in `REASONS` of a sweep or the like, or 0."""
    # Telling the kind takes many small decisions, for each of which a GPU would be waited for.
    openings = audio.detach()[:, :2, : LISTENED_SECONDS * rate].cpu()
    found = []
    for item, samples in zip(openings, listed(lengths, audio), strict=True):
        kind = identify_sound(item[:, :samples], rate).kind if samples >= rate / 20 else None
        found.append(REASONS.index(wrong_kind(kind, NOT_SPEECH)) if kind in TEST_SIGNALS else 0)
    return torch.tensor(found, device=audio.device)


class T60Estimator(nn.Module):
    """`BlindT60` with the network that it is given. `detector` is a `MusicNetwork`.

    `auto` asks the network. The others are from Pérez-López, Politis and Gómez: `baseline` is
    `FreeDecayT60`, and `mar` and `oracle` identify the response H = D* X / D* D (equation 14) from
    a dry signal D, predicted or given, to the recording X, and take its T10. It maps
    `(..., channel, time)` audio to a `T60Estimate` in seconds.

    Example:
        >>> dry = torch.randn(1, 80_000)
        >>> response = torch.randn(1, 8000) * 10 ** (-6 * torch.arange(8000) / 8000)  # 0.5 s
        >>> heard = torch.fft.irfft(torch.fft.rfft(dry) * torch.fft.rfft(response, 80_000))
        >>> bool(0.4 < T60Estimator("oracle")(heard, 8000, dry).t60 < 0.6)
        True
    """

    def __init__(
        self,
        method: str,
        network: DecayTimeNetwork | None = None,
        detector: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if method not in METHODS:
            raise bad_setting(f"there is no method {method!r}", f"choose from {', '.join(METHODS)}")
        self.method, self.network = method, network
        self.mar, self.baseline = MAR.as_published(), FreeDecayT60()
        self.prediction = MAR(iterations=3, taper=False)
        # It only decides what to listen to, so it stays out of the parameters and the state.
        self._detectors = () if detector is None else (detector,)

    @torch.no_grad()
    def speech_odds(self, audio: Tensor, lengths: Lengths = None) -> Tensor:
        """Of audio at 8 kHz. With no detector, all of it counts as speech."""
        for detector in self._detectors:
            state = {name: x.to(audio.device) for name, x in detector.state_dict().items()}
            odds = functional_call(detector, state, (audio.float(), RATE), {"lengths": lengths})
            return odds[:, 1:].to(audio)
        return torch.ones_like(audio)

    def forward(
        self, audio: Tensor, rate: int, dry: Tensor | None = None, *, lengths: GivenLengths = None
    ) -> T60Estimate:
        """`dry`, for the oracle, is the source of the `(..., channel, time)` audio, aligned."""
        audio, given = checked_audio(audio, rate, lengths)
        items, given = as_batch(audio, given)
        at_least_a_second = None if given is None else given.clamp(min=rate)
        own, blind = at_rate(at_least_a_second, rate, RATE), dry is None
        if blind == (self.method == "oracle"):
            raise bad_setting("the oracle method needs the dry signal, and no other takes one")

        def prepared(signal: Tensor) -> Tensor:
            signal = within(as_batch(at_least_single(signal), None)[0], given)
            signal = pad(signal, (0, max(rate - signal.shape[-1], 0)))
            signal = remove_offset(signal)
            return resample(signal / peak_scale(signal), rate, RATE, at_least_a_second)

        heard = prepared(items)
        # The first channel is the omnidirectional one of ambisonics, unless it is dead.
        energy = heard.detach().square().sum(-1, keepdim=True)
        first = (energy >= 1e-3 * energy.amax(1, keepdim=True)).byte().argmax(1, keepdim=True)
        reference = heard.take_along_dim(first, 1)
        # With the dry signal known, any sound in the room serves.
        odds = self.speech_odds(reference, own) if blind else torch.ones_like(reference)
        kept, has_speech = find_speech(reference.detach(), odds, own)
        gating = steepening(reference.detach(), kept, own) * blind
        heard, reference = heard * kept, reference * kept
        octaves = heard.new_full((len(heard), len(OCTAVES_HZ)), math.nan)
        confidence = octaves[:, 0]
        if self.method == "auto":
            assert self.network is not None, "the auto method needs a network"
            octaves, error = self.network(reference, RATE, **if_padded(own)).exp().unbind(1)
            confidence = chance_of_being_right(error[:, MIDDLE])
            if heard.shape[1] > 1:
                drier = self.prediction(heard, RATE, lengths=own).take_along_dim(first, 1)
                octaves = refined(octaves, reference, drier, heard, own)
        elif self.method == "mar":
            drier = self.mar(heard, RATE, lengths=own).take_along_dim(first, 1)
            octaves = identified_t60(drier, reference, 0, own)
        elif dry is not None:
            octaves = identified_t60(prepared(dry), reference, 0.05, own)
            octaves = octaves.masked_fill(octaves > LONGEST_IDENTIFIED, math.nan)
        t60 = octaves[:, MIDDLE]
        if self.method == "baseline":
            t60 = self.baseline(reference, RATE, lengths=own)

        silent, short, steady = obstacles(reference, own)
        # With the dry signal known, even steady noise identifies the room.
        steady = steady & ~short & blind
        gated = gating > torch.where(has_speech, GATED, GATED_DRUMS)
        faults = torch.stack([silent, short, steady, ~(t60 > 0), gated])
        reasons = (faults.byte().argmax(0) + 1) * faults.any(0)
        if blind:
            wrong = other_kinds(items, rate, given)
            reasons = torch.where((wrong > 0) & ~steady, wrong, reasons)
        batch, failed = audio.shape[:-2], reasons > 0
        music = ~has_speech & is_sustained(reference.detach()) & blind
        doubts = {MAYBE_GATED_NOTE: gating > MAYBE_GATED, NO_SPEECH_NOTE: music}
        for holds in doubts.values():
            confidence = torch.where(holds, confidence / 2, confidence)
        return T60Estimate(
            t60.masked_fill(failed, math.nan).reshape(batch),
            octaves.masked_fill(failed[:, None], math.nan).reshape(*batch, -1),
            confidence.masked_fill(failed, math.nan).reshape(batch),
            reasons.reshape(batch),
            left_out=(within(1 - kept, own).sum((1, 2)) * ~failed / RATE).reshape(batch),
            _doubts={note: (holds & ~failed).reshape(batch) for note, holds in doubts.items()},
        )
