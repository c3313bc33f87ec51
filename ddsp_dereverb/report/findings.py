"""What was found in a take and what was done to it, in plain words."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ddsp_dereverb.batches.notes import clock
from ddsp_dereverb.batches.options import FileResult, Piece
from ddsp_dereverb.blind_t60.estimator import T60Estimate
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import power, stft
from ddsp_dereverb.errors import Message
from ddsp_dereverb.pretrained import BlindT60
from ddsp_dereverb.report.excerpts import passage_of

EXAMINED_SECONDS, RATE, HOP = 60, 16_000, 0.016
# The longest T60 of each kind of place.
PLACES = {
    0.25: "a studio",
    0.5: "a furnished room",
    0.9: "a room with bare walls",
    1.5: "a large, bare room",
    math.inf: "a hall or a church",
}
# The rooms for which the blind estimate holds, in seconds.
SHORTEST_T60, LONGEST_T60 = 0.2, 2.5
FITS = {
    "calibrated": "this take, and was used",
    "calibrated+blind": "parts of this take, and was used there",
    "blind": "too little of this take, so that was cleaned without it",
}
# A word is within this of the loud frames, and its ring is looked for so long after it.
WORD_DB, RING_SECONDS = 15, 0.25
LEAST_FRAMES, LEAST_DB, LEAST_TALK_SECONDS = 8, 1.5, 3.0
# The ends of music are known only roughly, and what is left of a cut would pass for a gate.
MARGIN_SECONDS = 0.5
ON_TIMELINE = "music_", "sounds_"  # how the codes of such notes start


def lowered(before: Tensor, after: Tensor, rate: int) -> tuple[float, float]:
    """Decibels by which the ring and the noise fell against the voice, from 100 Hz to 8 kHz.

    The `(channel, time)` takes are aligned. The ring is what follows the words and stands over the
    noise. The noise is the quietest tenth. Each is NaN if the take has no such moments.
    """
    pair = (resample(x / peak_scale(x), rate, RATE) for x in (before, after))
    was, now = (power(stft(x, RATE, 2 * HOP, HOP)[:, 3:]).sum((0, 1)) for x in pair)
    sounding = was > 1e-10 * was.max()
    if not sounding.any():
        return math.nan, math.nan
    words = now > now[sounding].quantile(0.95) * 10 ** (-WORD_DB / 10)
    floor, reach = was[sounding].quantile(0.1), round(RING_SECONDS / HOP)
    lately = max_pool1d(pad(words.float(), (reach, 0))[None], reach + 1, 1)[0] > 0
    beside = max_pool1d(words.float()[None], 5, 1, 2)[0] > 0

    def fall(frames: Tensor) -> float:
        if frames.sum() < LEAST_FRAMES or not words.any():
            return math.nan
        voice = was[words].sum() / now[words].sum()
        return float(10 * ((was / (now + TINY))[frames].median() / voice).log10())

    quiet = sounding & ~beside
    return fall(quiet & lately & (was > 4 * floor)), fall(quiet & (was <= floor))


def sentence(line: str) -> str:
    return line[:1].upper() + line[1:] + "." * (not line.endswith("."))


def like_a_place(t60: float) -> str:
    return next(place for longest, place in PLACES.items() if t60 < longest)


def about_the_ring(t60: float, figure: str) -> str:
    return f"rings for {figure} s (its reverberation time), as {like_a_place(t60)} does."


def about_estimate(found: T60Estimate) -> str:
    if reason := found.reason():
        why = reason.cause if "`" in reason.remedy else reason
        return f"How long the room rings could not be told: {why}."
    t60 = float(found.t60)
    bound = f"under {SHORTEST_T60}" if t60 < SHORTEST_T60 else f"over {LONGEST_T60}"
    figure = f"about {t60:.1f}" if SHORTEST_T60 <= t60 <= LONGEST_T60 else bound
    return f"The room {about_the_ring(t60, figure)}"


def about_room(before: Tensor, rate: int, room: Room | None, result: FileResult) -> list[str]:
    """The fit of the profile is left to the result's warnings, if they tell of it."""
    # A profile that did not fit may be of another room.
    if room is None or result.method == "blind" or math.isnan(room.t60):
        found = BlindT60()(before[before.square().sum(-1).argmax(), None], rate)
        doubts = [note for note in found.notes() if note.code in ("maybe_gated", "no_speech")]
        lines = [about_estimate(found), *map(sentence, doubts)]
    else:
        lines = ["The measured room " + about_the_ring(room.t60, f"{room.t60:.2f}")]
    warned = any(Message.of(warning).code == "misfit" for warning in result.warnings)
    if room and result.method in FITS and not warned:
        lines.append(f"The measurement of the room fitted {FITS[result.method]}.")
    return lines


def about_lowering(what: str, decibels: float) -> str:
    if abs(decibels) < LEAST_DB:
        return f"{what} is about as loud as it was."
    return f"{what} is now {abs(decibels):.0f} dB {'quieter' if decibels > 0 else 'louder'}."


def about_take(note: Message) -> str:
    """Notes of a result follow the file's name, and most have it as their subject."""
    return sentence(note if note.code.startswith(ON_TIMELINE) else f"this take {note}")


def talk_in(pieces: Sequence[Piece], start: float, samples: int, rate: int) -> Tensor:
    """Which samples from `start` lie outside the pieces, or failing that outside the kept ones."""
    for treatments in (("kept", "lowered"), ("kept",)):
        talk = torch.ones(samples, dtype=torch.bool)
        for piece in (each for each in pieces if each.treatment in treatments):
            edges = piece.start - MARGIN_SECONDS, piece.end + MARGIN_SECONDS
            talk[slice(*(max(round((edge - start) * rate), 0) for edge in edges))] = False
        if talk.sum() >= LEAST_TALK_SECONDS * rate:
            break
    return talk


@torch.no_grad()
def findings(result: FileResult, room: Room | None = None, track: int | None = None) -> list[str]:
    """Sentences on a finished take. The figures are measured on the talk in one minute of it."""
    notes = [about_take(Message.of(note)) for note in result.notes]
    (before, after, *_), rate, start = passage_of(result, EXAMINED_SECONDS, track=track)
    talk = talk_in(result.music + result.sounds, start, before.shape[-1], rate)
    if not talk.all() and talk.sum() < LEAST_TALK_SECONDS * rate:
        return ["It has too little talk without music to measure its room.", *notes]
    before, after = before[:, talk], after[:, talk]
    lines = about_room(before, rate, room, result)
    if not any(Message.of(note).code == "no_speech" for note in result.notes):
        ring, noise = lowered(before, after, rate)
        fell = {"The ring after each word": ring, "The noise in the pauses": noise}
        lines += [about_lowering(what, db) for what, db in fell.items() if not math.isnan(db)]
    if len(talk) >= EXAMINED_SECONDS * rate:
        lines[-1] += f" This was measured on the minute from {clock(start)}."
    return lines + notes
