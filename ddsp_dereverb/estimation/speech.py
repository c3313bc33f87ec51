"""A room from speech in it, with or without the dry voice."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.complex_response import around_direct, direct_index
from ddsp_dereverb.acoustics.decay import backward_sum
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.acoustics.kinds import why_not_speech
from ddsp_dereverb.acoustics.parameters import analyze_response
from ddsp_dereverb.blind_t60.screening import first_live_channel
from ddsp_dereverb.dereverb.programme.music import find_music
from ddsp_dereverb.dereverb.programme.timeline import STEPS_PER_SECOND, Timeline
from ddsp_dereverb.dsp.checks import integer_rate
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import moving_mean, over_log_frequency, smooth_over_octaves
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, peak_scale, remove_offset, sounding_frames
from ddsp_dereverb.dsp.stft import STFT, full_precision, power, waveform
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.estimation import envelopes, responses
from ddsp_dereverb.estimation.envelopes import ENVELOPE_STFT, band_powers, misfit, modelled
from ddsp_dereverb.estimation.responses import descend, finished, heard_points, refuse, roughness
from ddsp_dereverb.pretrained import BlindT60, Dereverb
from ddsp_dereverb.simulation.parametric import DB, ParametricRoom, through_air

SHORTEST_SECONDS = 2.0
# Of those, there must be a voice for this long.
LEAST_VOICED_SECONDS = 0.7
TOO_SHORT = Message(
    "too_short",
    f"the recording holds under {SHORTEST_SECONDS:g} s of sound",
    "give 10 s or more of speech",
)
NO_SPEECH = Message("no_speech", "no speech was heard", "give a recording of talk in the room")
ONLY_MUSIC = NO_SPEECH.but(code="is_music", cause="this sounds like music, with no speech over it")

STEPS = 60
EARLY_TIME = 0.012
# How firmly a fit holds T60 to the network's, to a measured one, and to a guess. Noise adds to it.
HEARD, MEASURED, GUESSED = 0.05, 2.0, 0.002
# How firmly it holds a band to its neighbours: always, and by the band's share of noise.
SMOOTH, IN_NOISE = 0.001, 0.25
# Those weights suit a take of this many seconds. A shorter one has less to set against them.
USUAL_SECONDS = 12.0
# A band's power gain over the whole take's. More is noise where the voice has nothing.
MOST_GAIN = 3
# The DRR in dB: a constant, and the weights of the fit's own DRR and of `ripple_db`. They are a
# regression on 96 takes in the training rooms.
DRR_TERMS = (-9.7, 0.72, -0.57)
RIPPLE_STFT = STFT(0.064, 0.016)
# The direct sound of a true pair stands this far over the rest of its correlation.
LEAST_PROMINENCE = 12.0
UNRELATED = Message(
    "unrelated_dry", "the dry sound is not heard in the take", "check that it is this take's"
)


class Heard(NamedTuple):
    voice: Tensor  # `(batch, 1, time)`
    talk: Tensor  # 0 for the frames in which music stands alone
    t60: Tensor  # at the `heard_points`
    notes: list[list[Message]]


@functools.cache
def networks(device: torch.device) -> tuple[Dereverb, BlindT60]:
    return Dereverb(music="lower").to(device), BlindT60().to(device)


def voiced_seconds(timeline: Timeline, music: np.ndarray) -> float:
    is_voice = timeline.voice > 0.03 * np.maximum(timeline.heard, 0.1 * timeline.heard.mean())
    return float((is_voice & (timeline.speech > 0) & ~music).sum() / STEPS_PER_SECOND)


def listen(channels: Tensor, mono: Tensor, rate: int, lengths: Lengths, frames: int) -> Heard:
    """Of a batch of takes, and the one channel of each that is fitted."""
    dereverb, blind_t60 = networks(mono.device)
    found = blind_t60(channels.float(), rate, lengths=lengths)
    cleaned = dereverb.process(mono.float(), rate, lengths)
    assert cleaned.layers is not None
    steps = (np.arange(frames) * ENVELOPE_STFT.seconds_per_frame(rate) * STEPS_PER_SECOND).round()
    talk, notes = [], []
    for item, (rows,) in enumerate(cleaned.layers.timelines):
        timeline, reason = Timeline(*rows), found.reason(item)
        music = find_music(timeline, "auto").alone
        if reason and (other_kind := why_not_speech(mono[item].cpu(), rate)):
            reason = other_kind
        elif voiced_seconds(timeline, music) < LEAST_VOICED_SECONDS:
            reason = ONLY_MUSIC if music.mean() > 0.5 else NO_SPEECH
        elif reason and reason.code == TOO_SHORT.code:  # for its network alone, but not for a fit
            reason = None
        if reason:
            refuse(torch.arange(len(mono)) == item, reason)
        talk.append(~music.take(steps.astype(int), mode="clip"))
        notes.append([note for note in found.notes(item) if note.code == "maybe_gated"])
        if music.any():
            cause = f"{music.sum() / STEPS_PER_SECOND:.0f} s of music were left out"
            notes[-1].append(Message("sounds_left_out", cause))

    octaves, hz = found.octaves.log(), constant(heard_points(rate), mono)
    if octaves.isnan().any():  # a take that is too short for an answer still gives a first guess
        assert blind_t60.network is not None
        guess = blind_t60.network(mono, rate, lengths=lengths)[:, 0]
        octaves = octaves.where(octaves.isfinite(), guess)
    t60 = through_air(over_log_frequency(octaves, found.bands_hz, hz).exp(), hz, found.bands_hz[-1])
    marks = torch.from_numpy(np.stack(talk)).to(mono)[:, None, None]
    return Heard(cleaned.audio.to(mono), marks, t60, notes)


def fitted_to_powers(
    sent: Tensor, heard: Tensor, frames: Tensor, rate: int, t60: Tensor, held: Tensor | float
) -> ParametricRoom:
    """Start from `t60`, an even share of each part of the sound, and the quietest frames."""
    noise = heard.masked_fill(frames == 0, math.nan).nanquantile(0.05, -1)[:, 0] + TINY
    went, came = (mean_over(each, frames)[:, 0, :, 0] + TINY for each in (sent, heard))
    gain = (came / went).minimum(MOST_GAIN * (came.sum(-1) / went.sum(-1))[:, None])
    room = ParametricRoom(
        t60,
        early_db=5,
        direct_db=(0.4 * gain).log() / DB,
        noise_db=noise.log() / DB,
        points_hz=heard_points(rate),
        early_time=EARLY_TIME,
    )
    first_guess, drowned = room.t60.log(), (noise / came).clamp(max=1)
    smooth = SMOOTH + IN_NOISE * drowned[:, 1:].maximum(drowned[:, :-1])
    held = held + drowned
    evidence = (frames.sum((1, 2, 3)) * ENVELOPE_STFT.hop / USUAL_SECONDS).clamp(max=1)

    def losses(_: int) -> Tensor:
        logs = room.logarithms()
        moved, tail = logs.t60 - first_guess, logs.direct - DB * room.drr
        shapes = 4 * moved, logs.direct.logaddexp(tail), logs.direct - tail, logs.early - logs.late
        beliefs = (held * moved.square()).sum(-1) + roughness(*shapes, weight=smooth)
        return evidence * misfit(modelled(room, sent, rate), heard, frames).sum(-1) + beliefs

    descend(room, losses, STEPS)
    return room


def with_drr(room: ParametricRoom, drr: Tensor) -> None:
    """Frames cannot tell the direct sound from the first reflections. This shares them anew."""
    logs, share = room.logarithms(), room.early_share(room.t60)
    whole = logs.direct.exp() / torch.sigmoid(DB * room.drr)
    both = logs.direct.exp() + share * logs.early.exp()
    direct = (whole * torch.sigmoid(DB * drr)).clamp(1e-3 * both, 0.99 * both)
    logs.direct.copy_(direct.log())
    logs.early.copy_(((both - direct) / share).log())


def ripple_db(dry: Tensor, take: Tensor, rate: int) -> Tensor:
    """How much finer ripple the long-term spectrum of each take has than that of its dry voice.

    Reflections make it, and more so the weaker the direct sound is.
    """
    low, high = (round(hz * RIPPLE_STFT.frame) for hz in (1500, min(7000, 0.45 * rate)))
    sent, heard = (power(RIPPLE_STFT(each[:, 0], rate))[:, low:high] for each in (dry, take))
    envelope = moving_mean(heard.mT, 12).mT
    usual = mean_over(envelope, (envelope > 0).to(envelope))
    went, came = ((each / (envelope + usual + TINY)).sum(-1) + TINY for each in (sent, heard))
    ratio = (came / went).log()
    return 10 * ((ratio - moving_mean(ratio, 12)).square().mean(-1) + 1e-6).log10()


def guessed_drr(room: ParametricRoom, dry: Tensor, take: Tensor, rate: int) -> Tensor:
    """At each point of a room that was fitted to band powers, by the regression of `DRR_TERMS`."""
    drr, (offset, kept, of_ripple) = responses.broadband_drr(room, rate), DRR_TERMS
    change = offset + (kept - 1) * drr + of_ripple * ripple_db(dry, take, rate)
    return room.drr + change[:, None]


def identified(dry: Tensor, take: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """The dry sound, moved to its direct sound in the take, and the response between them."""
    size = fast_size(dry.shape[-1] + take.shape[-1])
    sent, heard = (torch.fft.rfft(each, size) for each in (dry, take))
    usual = smooth_over_octaves(power(sent), 1 / 6, 8)
    floor = 0.01 * usual + 1e-8 * usual.mean(-1, keepdim=True) + TINY
    transfer = heard * sent.conj_physical() / (power(sent) + floor)
    # Noise in a band that the voice leaves empty must hide neither the peak nor the decay.
    gain = smooth_over_octaves(power(transfer), 1 / 6, 8) + TINY
    overall = power(heard).sum(-1, keepdim=True) / (power(sent).sum(-1, keepdim=True) + TINY)
    whitened = transfer / gain.sqrt()
    transfer = whitened * gain.minimum(MOST_GAIN * overall).sqrt()
    taps, pulses = torch.fft.irfft(torch.stack([transfer, whitened]), size).roll(dry.shape[-1], -1)
    refuse(pulses.abs().amax(-1)[:, 0] <= LEAST_PROMINENCE * pulses.std(-1)[:, 0], UNRELATED)
    peak = direct_index(pulses, rate)
    response = around_direct(taps, peak, rate, SHORTEST_SECONDS)
    return cut(dry, dry.shape[-1] - peak, take.shape[-1]), response


def fitted_to_pair(
    dry: Tensor, take: Tensor, heard: Tensor, frames: Tensor, rate: int
) -> ParametricRoom:
    """Where nothing moved, the response between them gives T60 and the direct sound."""
    (dry, response), points = identified(dry, take, rate), heard_points(rate)
    measured = analyze_response(response, rate, rough=True)
    t20, hz = measured.values["t20"][:, 0].log(), constant(points, take)
    usual = t20.nanmedian(-1, keepdim=True).values.nan_to_num(math.log(0.6))
    known = torch.stack([t20.where(t20.isfinite(), usual), t20.isfinite().to(t20)])
    t60, trust = over_log_frequency(known, measured.bands_hz, hz)
    held = GUESSED + MEASURED * trust.square()
    sent = band_powers(dry, rate)
    # Before the dry sound starts, and from a second after it ends, the take may hold anything.
    sounding, ringing = sounding_frames(sent), round(1 / ENVELOPE_STFT.hop)
    to_come = backward_sum(pad(sounding, (ringing, 0)))[..., :-ringing]
    frames = frames * (sounding.cumsum(-1) * to_come > 0)
    room = fitted_to_powers(sent, heard, frames, rate, t60.exp(), held)
    drr = measured.values["drr"][:, 0]
    drr = drr.where(drr.isfinite(), measured.broadband["drr"])
    # A talker who moves, or a second clock, smears the direct sound's peak.
    least = guessed_drr(room, dry, take, rate)
    with_drr(room, over_log_frequency(drr, measured.bands_hz, hz).fmax(least))
    return room


def prepared(audio: Tensor, rate: int, lengths: GivenLengths) -> tuple[Tensor, Tensor, Lengths]:
    """As a batch with peaks of 1 and no offset, the scale that it had, and its lengths."""
    items, own = responses.items_to_fit(audio, rate, lengths)
    scale = peak_scale(items)
    return within(remove_offset(items / scale), own), scale[:, 0], own


@torch.inference_mode(False)
@torch.no_grad()
def fit_speech(
    take: Tensor, rate: int, dry: Tensor | None = None, lengths: GivenLengths = None
) -> tuple[ParametricRoom, list[list[Message]]]:
    """`ParametricRoom.from_speech`, and for each item the causes to doubt it."""
    (channels, scale, own), rate = prepared(take, rate, lengths), integer_rate(rate)
    if dry is not None and waveform(dry).shape[:-2] != take.shape[:-2]:
        cause = f"the take is shaped {tuple(take.shape)}, and the dry sound {tuple(dry.shape)}"
        raise InputError("bad_shape", cause, "give a dry sound for each take")
    with full_precision(channels):
        mono = first_live_channel(channels)
        heard = band_powers(mono, rate)
        frames = envelopes.counted_frames(heard, rate, own)
        seconds = frames.sum((1, 2, 3)) * ENVELOPE_STFT.hop
        refuse(seconds == 0, Message("silent", "the recording is silent"))
        for item in (seconds < SHORTEST_SECONDS).nonzero()[:, 0].tolist():
            reason = why_not_speech(mono[item].cpu(), rate) or TOO_SHORT
            refuse(torch.arange(len(mono)) == item, reason)
        if dry is None:
            found = listen(channels, mono, rate, own, frames.shape[-1])
            frames, dry_scale, notes = frames * found.talk, scale, found.notes
            sent = band_powers(found.voice, rate)
            room = fitted_to_powers(sent, heard, frames, rate, found.t60, HEARD)
            with_drr(room, guessed_drr(room, found.voice, mono, rate))
        else:
            (voice, dry_scale, _), notes = prepared(dry, rate, lengths), [[] for _ in mono]
            room = fitted_to_pair(first_live_channel(voice), mono, heard, frames, rate)
        noise = room.logarithms().noise.exp()
        speech = (envelopes.speech_powers(heard, frames)[:, 0] - noise).maximum(noise / 100)
        scales = torch.stack([dry_scale, scale])
        return finished(room, rate, take.shape[:-2], scales, speech.log() / DB), notes
