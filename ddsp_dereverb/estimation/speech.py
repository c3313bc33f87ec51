"""A room from speech in it, with or without the dry voice."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import direct_index
from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import moving_mean, smooth_over_octaves
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, as_batch, checked_audio, within
from ddsp_dereverb.dsp.levels import TINY, mean_over, peak_scale, remove_offset
from ddsp_dereverb.dsp.stft import STFT, full_precision, power, waveform
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.estimation.descent import descend, finished, heard_points, roughness
from ddsp_dereverb.estimation.envelopes import (
    ENVELOPE_STFT,
    band_powers,
    counted_frames,
    misfit,
    modelled,
    speech_powers,
)
from ddsp_dereverb.estimation.listening import TOO_SHORT, SHORTEST_SECONDS, listen, refuse
from ddsp_dereverb.estimation.responses import broadband_drr, direct_sound, first_live_channel
from ddsp_dereverb.simulation.parametric import DB, ParametricRoom

STEPS = 60
# How firmly T60 is held to its first guess, and the gain and the other curves to their neighbours.
BLIND_WEIGHTS, PAIR_WEIGHTS = (0.1, 0.1, 0.02), (0.002, 0.002, 0.02)
# The DRR in dB: a constant, and the weights of the fit's own DRR and of the `ripple_db`. They are
# a regression on the training rooms, by `scripts/benchmark_rooms.py`.
DRR_TERMS = (0.0, 1.0, 0.0)
RIPPLE_STFT = STFT(0.064, 0.016)
# The direct sound of a true pair stands this far over the rest of its correlation.
LEAST_PROMINENCE = 12.0
UNRELATED = Message(
    "unrelated_dry", "the dry sound is not heard in the take", "check that it is this take's"
)


class Fit(NamedTuple):
    """Rooms, and for each the causes to doubt it."""

    room: ParametricRoom
    notes: list[list[Message]]


def fitted_to_powers(
    sent: Tensor,
    heard: Tensor,
    frames: Tensor,
    rate: int,
    t60: Tensor,
    weights: tuple[float, float, float],
) -> ParametricRoom:
    """Start from `t60`, an even share of each part of the sound, and the quietest frames."""
    noise = heard.masked_fill(frames == 0, math.nan).nanquantile(0.05, -1)[:, 0] + TINY
    went, came = (mean_over(each, frames)[:, 0, :, 0] + TINY for each in (sent, heard))
    gain = (came / went).minimum(3 * (came.sum(-1) / went.sum(-1))[:, None])
    room = ParametricRoom(
        t60,
        early_db=5,
        direct_db=(0.4 * gain).log() / DB,
        noise_db=noise.log() / DB,
        points_hz=heard_points(rate),
    )
    first_guess, (held, even, smooth) = room.t60.log(), weights

    def losses(_: int) -> Tensor:
        logs = room.logarithms()
        moved, tail = logs.t60 - first_guess, logs.direct - DB * room.drr
        return (
            misfit(modelled(room, sent, rate), heard, frames).sum(-1)
            + held * moved.square().sum(-1)
            + even * roughness(logs.direct.logaddexp(tail))
            + smooth * roughness(3 * moved, logs.direct - tail, logs.early - logs.late)
        )

    descend(room, losses, STEPS)
    return room


def with_direct(room: ParametricRoom, direct: Tensor) -> None:
    """Frames cannot tell the direct sound from the first reflections. This shares them anew."""
    logs, share = room.logarithms(), room.early_share(room.t60)
    both = logs.direct.exp() + share * logs.early.exp()
    direct = direct.clamp(1e-3 * both, 0.99 * both)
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


def aligned(dry: Tensor, take: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """The dry sound at the time of its direct sound in the take, and the gain of that."""
    size = fast_size(dry.shape[-1] + take.shape[-1])
    sent, heard = (torch.fft.rfft(each, size) for each in (dry, take))
    density = smooth_over_octaves(power(sent), 1 / 6, 8)
    density = density + 1e-6 * density.mean(-1, keepdim=True) + TINY
    transfer = heard * sent.conj_physical() / density
    # Noise in a band that the voice leaves empty must not hide the peak.
    whitened = transfer / (smooth_over_octaves(power(transfer), 1 / 6, 8) + TINY).sqrt()
    taps, pulses = torch.fft.irfft(torch.stack([transfer, whitened]), size).roll(dry.shape[-1], -1)
    peak = direct_index(pulses, rate)
    refuse(pulses.abs().amax(-1)[:, 0] <= LEAST_PROMINENCE * pulses.std(-1)[:, 0], UNRELATED)
    direct = direct_sound(taps[:, 0], peak[:, 0], rate, heard_points(rate))
    return cut(dry, dry.shape[-1] - peak, take.shape[-1]), direct


def prepared(audio: Tensor, rate: int, lengths: GivenLengths) -> tuple[Tensor, Tensor, Lengths]:
    """As a batch with peaks of 1 and no offset, the scale that it had, and its lengths."""
    items, own = as_batch(*checked_audio(waveform(audio), rate, lengths))
    scale = peak_scale(items)
    return within(remove_offset(items / scale), own), scale[:, 0], own


@torch.inference_mode(False)
@torch.no_grad()
def fit_speech(
    take: Tensor, rate: int, dry: Tensor | None = None, lengths: GivenLengths = None
) -> Fit:
    """`ParametricRoom.from_speech`. An item that has no answer raises an `InputError`."""
    channels, scale, own = prepared(take, rate, lengths)
    if channels.shape[-1] < SHORTEST_SECONDS * rate:
        raise InputError(TOO_SHORT)
    with full_precision(channels):
        mono = first_live_channel(channels)
        heard = band_powers(mono, rate)
        frames = counted_frames(heard, rate, own)
        seconds = frames.sum((1, 2, 3)) * ENVELOPE_STFT.hop
        refuse(seconds == 0, Message("silent", "the recording is silent"))
        refuse(seconds < SHORTEST_SECONDS, TOO_SHORT)
        if dry is None:
            voice, talk, t60, notes = listen(channels, mono, rate, own, frames.shape[-1])
            frames, sent_scale = frames * talk, scale
            room = fitted_to_powers(band_powers(voice, rate), heard, frames, rate, t60, BLIND_WEIGHTS)
            drr, (constant, kept, of_ripple) = broadband_drr(room, rate), DRR_TERMS
            change = constant + (kept - 1) * drr + of_ripple * ripple_db(voice, mono, rate)
            whole = room.logarithms().direct.exp() / torch.sigmoid(DB * room.drr)
            with_direct(room, whole * torch.sigmoid(DB * (room.drr + change[:, None])))
        else:
            if dry.shape[:-2] != take.shape[:-2]:
                cause = f"the take is shaped {tuple(take.shape)}, and the dry sound {tuple(dry.shape)}"
                raise InputError(Message("bad_shape", cause, "give a dry sound for each take"))
            voice, sent_scale, _ = prepared(dry, rate, lengths)
            voice, direct = aligned(first_live_channel(voice), mono, rate)
            sent, notes = band_powers(voice, rate), [[] for _ in voice]
            t60 = torch.full_like(scale, 0.6)
            room = fitted_to_powers(sent, heard, frames, rate, t60, PAIR_WEIGHTS)
            # A talker who moves, or a second clock, smears the direct sound's peak.
            with_direct(room, direct.maximum(room.logarithms().direct.exp() / 2))
        noise = room.logarithms().noise.exp()
        speech = (speech_powers(heard, frames)[:, 0] - noise).maximum(noise / 100)
        scales = torch.stack([sent_scale, scale])
        return Fit(finished(room, scales, take.shape[:-2], speech.log() / DB), notes)
