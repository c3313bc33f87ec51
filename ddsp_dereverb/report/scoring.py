"""The scores of one file, as JSON, CSV rows and a table."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from ddsp_dereverb.acoustics.kinds import TEST_SIGNALS, identify_sound, wrong_kind
from ddsp_dereverb.dereverb import DecayedDeconvolution, Room
from ddsp_dereverb.errors import Message, warn
from ddsp_dereverb.from_files import LONGEST_RESPONSE_FILE_SECONDS, blame
from ddsp_dereverb.io.audio import read_audio
from ddsp_dereverb.io.manifests import Entry, read_entry
from ddsp_dereverb.io.manifests.entry import file_of, keys_of, said_of
from ddsp_dereverb.metrics.scorecard import Clip, Listening, Scores, score_clip, score_response
from ddsp_dereverb.pretrained import Dereverb
from ddsp_dereverb.report.excerpts import used_channels
from ddsp_dereverb.report.tables import SCORES, Table, join_reasons

# The doubt of a source that stays put, at which reports show the default's inverse.
REPORTED_DOUBT = 2e-4
NOTES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
SLOPE = "T60 is the slope of the tail, however faint; D50 and DRR say how much is left."


class Scorecard:
    """`before` holds the scores of the original. `responses`, from `score_room`, are added."""

    def __init__(
        self,
        file: Path | Entry,
        reference: Path | Entry | None,
        original: Path | Entry | None,
        listening: Listening,
        responses: tuple[Scores, Scores] | None = None,
    ) -> None:
        self.file, self.original, self.listening = file, original, listening
        clip = self.load(file)
        opening = clip.row(listening.channel)[: LONGEST_RESPONSE_FILE_SECONDS * clip.rate]
        if (kind := identify_sound(opening, clip.rate).kind) in TEST_SIGNALS:
            doubt = wrong_kind(kind, "most scores are for speech, and this is not speech")
            warn(said_of(file, doubt))
        dry, first = (self.load(path) if path else None for path in (reference, original))
        self.scores, self.before = score_clip(clip, dry, first, listening)
        for target, extra in zip((self.before, self.scores), responses or (), strict=False):
            target.values.update(extra.values)
            target.reasons.update(extra.reasons)

    def load(self, source: Path | Entry) -> Clip:
        clip = Clip(*read_entry(source) if isinstance(source, Entry) else read_audio(source))
        channel, used = self.listening.channel, used_channels(clip.audio)
        with blame(file_of(source)):
            clip.row(channel)
        if len(clip.audio) > 1 and channel not in used:
            cause = f"channel {channel + 1}, which is judged, is silent or nearly so"
            warn(said_of(source, Message("unused_channel", cause, f"choose channel {used[0] + 1}")))
        return clip

    def record(self) -> dict[str, Any]:
        """What `score --json` prints."""
        record = {
            "settings": {**asdict(self.listening), "channel": self.listening.channel + 1},
            **self.scores.values,
            "reasons": self.scores.reasons,
        }
        if self.before.values:
            record["before"] = {**self.before.values, "reasons": self.before.reasons}
            record["change"] = changes(self.before, self.scores)
        return record

    def csv_rows(self) -> list[dict[str, Any]]:
        before = {f"before_{key}": value for key, value in self.before.values.items()}
        reasons = self.scores.reasons | {f"before_{k}": r for k, r in self.before.reasons.items()}
        why = "; ".join(join_reasons(reasons))
        return [{**keys_of(self.file), **self.scores.values, **before, "reasons": why}]

    def table(self) -> Table:
        table = score_table(self.before, self.scores)
        calibration = (
            f"Loudness, sharpness and roughness are of the loudest {self.listening.excerpt:g} s, "
            f"with 0 dBFS RMS at {self.listening.full_scale_spl:g} dB SPL."
        )
        return table._replace(notes=[*table.notes, *[calibration] * bool(self.listening.excerpt)])


def changes(before: Scores, after: Scores) -> dict[str, float]:
    return {key: after.values[key] - value for key, value in before.values.items()}


def note_name(hz: float) -> str:
    """The nearest equal-tempered note, with A4 at 440 Hz."""
    octave, note = divmod(round(69 + 12 * math.log2(hz / 440)), 12)
    return f"{NOTES[note]}{octave - 1}"


def score_table(before: Scores, after: Scores) -> Table:
    def shown(scores: Scores) -> dict[str, str]:
        cells = {key: SCORES[key].show(value) for key, value in scores.values.items()}
        if math.isfinite(pitch := scores.values.get("pitch", math.nan)):
            cells["pitch"] += f" {note_name(pitch)}"
        return cells

    change, columns = changes(before, after), {"Value": shown(after)}
    if change:
        signed = {key: SCORES[key].show(value, "+") for key, value in change.items()}
        columns = {"Before": shown(before), "After": shown(after), "Change": signed}
    keys = [key for key in SCORES if key in after.values]
    rows = [[SCORES[key].title, *(each.get(key, "") for each in columns.values())] for key in keys]
    reasons = {SCORES[key].label: reason for key, reason in after.reasons.items()}
    reasons |= {f"{SCORES[key].label} before": why for key, why in before.reasons.items()}
    notes = [f"{line}." for line in join_reasons(reasons)] + [SLOPE] * (change.get("t60", 0) > 0)
    return Table(["Measure", *columns], rows, notes)


def fixed_filter(model: Dereverb) -> DecayedDeconvolution:
    """The one that stands for the model's inverse in reports."""
    if model.restoring is not None:
        return model.restoring.inverse.at_doubt(REPORTED_DOUBT)
    return model.linear or DecayedDeconvolution(learn=())


def filtered_response(room: Room, linear: DecayedDeconvolution) -> torch.Tensor:
    calibration = room.calibration(linear.response, room.rate, room.response)
    return linear.divide(room.response, calibration, room.rate)


@torch.no_grad()
def score_room(model: Dereverb, channel: int) -> tuple[Scores, Scores]:
    """T60 and D50 of the room's response, before and after the model's linear filter."""
    assert model.room is not None
    before, after = model.room.response, filtered_response(model.room, fixed_filter(model))
    rate = model.room.rate
    return score_response(Clip(before, rate), channel), score_response(Clip(after, rate), channel)
