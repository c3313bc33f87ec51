"""What kind of sound a recording holds, and where to take one that is of the wrong kind."""

from enum import StrEnum
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics import traits
from ddsp_dereverb.acoustics.complex_response import around_direct, direct_index
from ddsp_dereverb.acoustics.events import CLIPPED_IMPULSE, Decay, is_clipped, isolate_decay
from ddsp_dereverb.acoustics.traits import RATE, Glide, for_listening, shape_of
from ddsp_dereverb.dsp.checks import at_least_single
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.errors import Message

LONGEST_RESPONSE_SECONDS = 10.0
# Beside a clap, this much loud talk makes it a recording of speech.
LEAST_TALK_SECONDS = 2.0
# This many hits, this close together, are drums or applause.
LEAST_BEATS, LONGEST_BEAT = 8, 0.7


class Kind(StrEnum):
    SPEECH = "speech"
    IMPULSE = "impulse"
    SWEEP = "sweep"
    SWITCHED_NOISE = "switched_noise"
    PROFILE = "profile"
    OTHER = "other"


# What each is, and where it belongs. The code of its message is "is_" and the kind.
KINDS = {
    Kind.SPEECH: ("speech or music", "`Dereverb` cleans it, and `BlindT60` estimates its room"),
    Kind.IMPULSE: (
        "an impulse response or a clap",
        "give it to `analyze_response` or `Room.from_response`",
    ),
    Kind.SWEEP: ("a sweep", "give its recording and what was played to `Room.from_sweep`"),
    Kind.SWITCHED_NOISE: (
        "switched-off noise",
        "the command `analyze` gives its reverberation time, and a profile needs a sweep",
    ),
    Kind.PROFILE: ("a room profile", "open it with `load_room`"),
}
# Sounds that are made to measure a room, and are not meant to be listened to.
TEST_SIGNALS = (Kind.IMPULSE, Kind.SWEEP, Kind.SWITCHED_NOISE)
NOT_SPEECH, NOT_A_RESPONSE = "this is not speech", "this is not an impulse response"


class Sound(NamedTuple):
    """`decay` is what can be analysed as it is. Talk has one if there is a clap in it."""

    kind: Kind
    decay: Decay | None = None
    glide: Glide | None = None


def wrong_kind(kind: Kind, denial: str) -> Message:
    """`denial` says what a sound is not, and this adds what it is. `OTHER` has no such words."""
    what, where = KINDS[kind]
    return Message(f"is_{kind}", f"{denial}, but {what}", where)


def no_response(kind: Kind) -> Message:
    if kind in KINDS:
        return wrong_kind(kind, NOT_A_RESPONSE)
    cause = f"{NOT_A_RESPONSE}, which starts at once and decays"
    return Message("not_a_response", cause, "for the recording of a sweep, use `Room.from_sweep`")


def from_direct_sound(response: Tensor, rate: int) -> Tensor:
    """The part of a `(channel, time)` response around and after its direct sound."""
    response = response / peak_scale(response)
    direct = direct_index(response, rate)
    seconds = min((response.shape[-1] - int(direct)) / rate, LONGEST_RESPONSE_SECONDS)
    return around_direct(response, direct, rate, max(seconds, 0.1))


def is_response(audio: Tensor, rate: int) -> bool:
    audio = audio.detach() / peak_scale(audio)
    whole, kept = (x.square().sum(0).cpu() for x in (audio, from_direct_sound(audio, rate)))
    if len(whole) > rate // 2:
        # Steady noise before and after a decay is not a part of it.
        frames = whole[: len(whole) // (rate // 20) * (rate // 20)].view(-1, rate // 20).mean(-1)
        noise = min(float(frames.quantile(0.25)), 0.01 * float(frames.max()))
        whole, kept = whole - noise, kept - noise
    early, late = kept.tensor_split([len(kept) // 2])
    if kept.sum() < 0.9 * whole.sum() or late.sum() > 0.25 * early.sum():
        return False
    return shape_of(for_listening(audio, rate)).may_be_impulse


def identify_sound(audio: Tensor, rate: int, quick: bool = False) -> Sound:
    """What finite `(channel, time)` audio mainly is. Silence, noise and drums are `OTHER`.

    With `quick`, so may anything be that is neither a sweep nor an impulse.
    """
    audio = at_least_single(torch.atleast_2d(audio))
    if quick and not traits.may_be_test_signal(audio.detach().cpu().numpy(), rate):
        return Sound(Kind.OTHER)
    if not audio.diff().any():  # the edges of a mere offset would pass for an impulse
        return Sound(Kind.OTHER)
    heard = for_listening(audio, rate)
    glide, share = traits.find_glide(heard)
    if share > 0.5:
        return Sound(Kind.SWEEP, glide=glide)
    decay = isolate_decay(audio, rate)
    if decay.bursts:
        return Sound(Kind.SWITCHED_NOISE, decay)
    if not is_response(decay.audio, rate):
        return Sound(Kind.SPEECH if shape_of(heard).is_voiced else Kind.OTHER)
    if is_clipped(decay.audio, rate):
        decay = decay._replace(notes=(*decay.notes, CLIPPED_IMPULSE))
    if decay.span:
        start, stop = (round(seconds * RATE) for seconds in decay.span)
        rest = shape_of(torch.cat([heard[:start], heard[stop:]]))
        if rest.is_voiced and rest.seconds >= LEAST_TALK_SECONDS:
            return Sound(Kind.SPEECH, decay)
    gaps = [later - earlier for earlier, later in pairwise(decay.onsets)]
    is_rhythm = len(decay.onsets) >= LEAST_BEATS and median(gaps) < LONGEST_BEAT
    return Sound(Kind.OTHER if is_rhythm else Kind.IMPULSE, decay)


def why_not_speech(audio: Tensor, rate: int) -> Message | None:
    """If `(channel, time)` audio is one of the `TEST_SIGNALS`."""
    kind = identify_sound(audio, rate).kind if audio.shape[-1] >= rate / 20 else Kind.OTHER
    return wrong_kind(kind, NOT_SPEECH) if kind in TEST_SIGNALS else None
