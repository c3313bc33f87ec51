"""The scores of one file, as JSON, CSV rows and a table."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ddsp_dereverb.acoustics.kinds import TEST_SIGNALS, identify_sound, wrong_kind
from ddsp_dereverb.dereverb import DecayedDeconvolution, Room
from ddsp_dereverb.errors import warn
from ddsp_dereverb.from_files import LONGEST_RESPONSE_FILE_SECONDS, blame
from ddsp_dereverb.io.audio import read_audio
from ddsp_dereverb.io.manifests import Entry, read_entry
from ddsp_dereverb.io.manifests.entry import file_of, keys_of, said_of
from ddsp_dereverb.metrics.scorecard import Clip, Listening, Scores, score_clip, score_response
from ddsp_dereverb.metrics.statistics import note_name
from ddsp_dereverb.pretrained import Dereverb
from ddsp_dereverb.report.quantities import SCORES
from ddsp_dereverb.report.tables import Table, join_reasons

# The doubt of a source that stays put, at which reports show the default's inverse.
REPORTED_DOUBT = 2e-4


@dataclass(frozen=True)
class Scorecard:
    """`before` holds the scores of the original, and of the room's unfiltered response."""

    file: Path | Entry
    original: Path | Entry | None
    scores: Scores
    before: Scores
    listening: Listening

    @classmethod
    def of(
        cls,
        file: Path | Entry,
        reference: Path | Entry | None,
        original: Path | Entry | None,
        listening: Listening,
        responses: tuple[Scores, Scores] | None = None,
    ) -> "Scorecard":
        """`responses` is what `score_room` gives."""

        def load(source: Path | Entry) -> Clip:
            clip = Clip(*read_entry(source) if isinstance(source, Entry) else read_audio(source))
            with blame(file_of(source)):
                clip.row(listening.channel)
            return clip

        clip = load(file)
        opening = clip.audio[:2, : LONGEST_RESPONSE_FILE_SECONDS * clip.rate]
        if (kind := identify_sound(opening, clip.rate).kind) in TEST_SIGNALS:
            doubt = wrong_kind(kind, "most scores are for speech, and this is not speech")
            warn(said_of(file, doubt))
        dry, first = (load(path) if path else None for path in (reference, original))
        scores, before = score_clip(clip, dry, first, listening)
        before = before or Scores()
        for target, extra in zip((before, scores), responses or (), strict=False):
            target.values.update(extra.values)
            target.reasons.update(extra.reasons)
        return cls(file, original, scores, before, listening)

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


def score_table(before: Scores, after: Scores) -> Table:
    def cell(values: dict[str, float], key: str) -> str:
        if key not in values:
            return ""
        pitched = key == "pitch" and math.isfinite(values[key])
        return SCORES[key].show(values[key]) + (f" {note_name(values[key])}" if pitched else "")

    keys = [key for key in SCORES if key in after.values]
    reasons = {SCORES[key].label: reason for key, reason in after.reasons.items()}
    reasons |= {f"{SCORES[key].label} before": why for key, why in before.reasons.items()}
    notes = [f"{line}." for line in join_reasons(reasons)]
    if not before.values:
        rows = [[SCORES[key].title, cell(after.values, key)] for key in keys]
        return Table(["Measure", "Value"], rows, notes)
    if changes(before, after).get("t60", 0) > 0:
        notes.append(
            "T60 is the slope of the tail, however faint; D50 and DRR say how much is left."
        )
    change = {key: SCORES[key].show(value, "+") for key, value in changes(before, after).items()}
    rows = [
        [SCORES[key].title, cell(before.values, key), cell(after.values, key), change.get(key, "")]
        for key in keys
    ]
    return Table(["Measure", "Before", "After", "Change"], rows, notes)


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
