"""What the shipped networks hear in a take: its dry voice, where there is talk, and a T60."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddsp_dereverb.acoustics.kinds import NOT_SPEECH, TEST_SIGNALS, identify_sound, wrong_kind
from ddsp_dereverb.dereverb.programme.music import find_music
from ddsp_dereverb.dereverb.programme.timeline import STEPS_PER_SECOND, Timeline
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.lengths import Lengths
from ddsp_dereverb.dsp.portable import constant
from ddsp_dereverb.errors import Message
from ddsp_dereverb.estimation.descent import heard_points, refuse
from ddsp_dereverb.estimation.envelopes import ENVELOPE_STFT
from ddsp_dereverb.pretrained import BlindT60, Dereverb
from ddsp_dereverb.simulation.parametric import through_air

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
        if reason and (kind := identify_sound(mono[item].cpu(), rate).kind) in TEST_SIGNALS:
            reason = wrong_kind(kind, NOT_SPEECH)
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
