"""Reverberation time from an ordinary recording."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.free_decay import FreeDecayT60
from ddsp_dereverb.acoustics.kinds import NOT_SPEECH, TEST_SIGNALS, why_not_speech, wrong_kind
from ddsp_dereverb.blind_t60 import screening
from ddsp_dereverb.blind_t60.identification import RATE, identified_t60, refined
from ddsp_dereverb.blind_t60.screening import first_live_channel
from ddsp_dereverb.dereverb.prediction import MAR
from ddsp_dereverb.dsp.checks import at_least_single, check_items, integer_rate
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    at_rate,
    checked_audio,
    flattened,
    if_padded,
    listed,
    within,
)
from ddsp_dereverb.dsp.levels import peak_scale, remove_offset
from ddsp_dereverb.dsp.stft import waveform
from ddsp_dereverb.errors import Message, bad_setting
from ddsp_dereverb.networks.decay_time import OCTAVES_HZ, DecayTimeNetwork

METHODS = ("auto", "mar", "baseline", "oracle")
# Of a file. More adds little, and this bounds the memory.
LISTENED_SECONDS = 120
# Files are read at this rate, since a fast sweep is soon past 4 kHz.
LISTENED_RATE = 16_000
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
        f"the recording holds under {screening.SHORTEST_SECONDS:g} s of sound",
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


def other_kinds(audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
    """For `(batch, channel, time)`, the index in `REASONS` of a sweep or the like, or 0."""
    # Telling the kind takes many small decisions, for each of which a GPU would be waited for.
    openings = audio.detach()[:, :2, : LISTENED_SECONDS * rate].cpu()
    items = zip(openings, listed(lengths, audio), strict=True)
    found = [REASONS.index(why_not_speech(item[:, :samples], rate)) for item, samples in items]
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

    def _times(
        self, heard: Tensor, reference: Tensor, dry: Tensor | None, own: Lengths
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The method's T60, octaves and confidence, for the `reference` channel of `heard`."""
        octaves = heard.new_full((len(heard), len(OCTAVES_HZ)), math.nan)
        confidence = octaves[:, 0]
        if self.method == "baseline":
            return self.baseline(reference, RATE, lengths=own), octaves, confidence
        if dry is not None:
            octaves = identified_t60(dry, reference, 0.05, own)
            octaves = octaves.masked_fill(octaves > LONGEST_IDENTIFIED, math.nan)
        elif self.method == "mar":
            drier = first_live_channel(self.mar(heard, RATE, lengths=own), heard)
            octaves = identified_t60(drier, reference, 0, own)
        else:
            assert self.network is not None, "the auto method needs a network"
            octaves, error = self.network(reference, RATE, **if_padded(own)).exp().unbind(1)
            confidence = chance_of_being_right(error[:, MIDDLE])
            if heard.shape[1] > 1:
                drier = first_live_channel(self.prediction(heard, RATE, lengths=own), heard)
                octaves = refined(octaves, reference, drier, heard, own)
        return octaves[:, MIDDLE], octaves, confidence

    def forward(
        self, audio: Tensor, rate: int, dry: Tensor | None = None, *, lengths: GivenLengths = None
    ) -> T60Estimate:
        """`dry`, for the oracle, is the source of the `(..., channel, time)` audio, aligned."""
        audio, given = checked_audio(audio, rate, lengths)
        (items, given), rate = flattened(audio, given), integer_rate(rate)
        at_least_a_second = None if given is None else given.clamp(min=rate)
        own, blind = at_rate(at_least_a_second, rate, RATE), dry is None
        if blind == (self.method == "oracle"):
            raise bad_setting("the oracle method needs the dry signal, and no other takes one")

        def prepared(signal: Tensor) -> Tensor:
            signal = pad(at_least_single(signal), (0, max(rate - signal.shape[-1], 0)))
            signal = remove_offset(signal)
            return resample(signal / peak_scale(signal), rate, RATE, at_least_a_second)

        heard = prepared(items)
        reference = first_live_channel(heard)
        if dry is not None:
            check_items("the dry signals", waveform(dry).shape[:-2], audio.shape[:-2])
            dry, _ = checked_audio(within(flattened(dry, None)[0], given), rate, None)
            dry = first_live_channel(prepared(dry))
        # With the dry signal known, any sound in the room serves.
        odds = self.speech_odds(reference, own) if blind else torch.ones_like(reference)
        kept, has_speech = screening.find_speech(reference.detach(), odds, own)
        gating = screening.steepening(reference.detach(), kept, own) * blind
        heard, reference = heard * kept, reference * kept
        t60, octaves, confidence = self._times(heard, reference, dry, own)

        silent, short, steady = screening.obstacles(reference, own)
        # With the dry signal known, even steady noise identifies the room.
        steady = steady & ~short & blind
        gated = gating > torch.where(has_speech, GATED, GATED_DRUMS)
        faults = torch.stack([silent, short, steady, ~(t60 > 0), gated])
        reasons = (faults.byte().argmax(0) + 1) * faults.any(0)
        if blind:
            wrong = other_kinds(items, rate, given)
            reasons = torch.where((wrong > 0) & ~steady, wrong, reasons)
        batch, failed = audio.shape[:-2], reasons > 0
        music = ~has_speech & screening.is_sustained(reference.detach()) & blind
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
