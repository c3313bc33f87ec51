"""The tabs that turn recordings into better ones."""

import math
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from ddsp_dereverb.app.bench import Bench, Run
from ddsp_dereverb.app.measure import Measuring
from ddsp_dereverb.app.player import PLAYED_SECONDS, seconds_in
from ddsp_dereverb.app.remedies import for_page
from ddsp_dereverb.app.store import Json, read_record, write_record
from ddsp_dereverb.app.tabs import Workspace
from ddsp_dereverb.app.takes import CONTROLS, MP4, Result, Settings, Take, clock, during
from ddsp_dereverb.batches import BatchOptions, FileResult, dereverb_files, separate_files
from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.errors import FileError, InputError, bad_setting
from ddsp_dereverb.from_files import build_dereverb, build_separator
from ddsp_dereverb.io.formats import AUDIO_SUFFIXES
from ddsp_dereverb.io.saved import load_room
from ddsp_dereverb.report.excerpts import passage_of
from ddsp_dereverb.report.findings import ON_TIMELINE, findings

ROUNDING = 2**-14  # two steps of a 16-bit file


class Cleaning(Bench):
    name, versions, label, matches_loudness = "clean", ("Before", "After"), ".clean", True
    changes = (*Bench.changes, "set_control", "use_room", "rule_on_piece", "leave_untouched")
    settings: ClassVar = {
        "controls": {name: list(words.values()) for name, words in CONTROLS.items()},
        "suffixes": [*AUDIO_SUFFIXES, ".room"],
    }

    def __init__(self, workspace: Workspace, rooms: Measuring) -> None:
        super().__init__(workspace)
        self.rooms, self.use_room, self.controls = rooms, rooms.use_room, Settings()
        with self.store.salvaging("The controls could not be read back, so they were reset."):
            self.controls = read_record(self.record, Settings)

    def set_control(self, name: str, index: int) -> None:
        self.controls = replace(self.controls, **{name: list(CONTROLS[name])[index]})
        write_record(self.record, self.controls)

    def rule_on_piece(self, take: str, start: float, end: float, kept: bool) -> None:
        found, result = self.result_of(take)
        if not (kept or self.controls.noise):
            cause = "Music and sounds are lowered only as far as the noise is"
            raise bad_setting(cause, "first move Noise away from “Keep it”.")
        ruling = Piece(start, end, "kept" if kept else "lowered")
        # To go back to what the result has is no change.
        is_back = ruling in result.music + result.sounds
        new = during(ruling, result.settings.rulings) if is_back else {ruling}
        found.rulings = found.rulings - during(ruling, found.rulings) | new
        found.save()

    def leave_untouched(self, take: str, start: float, end: float, on: bool) -> None:
        found, _ = self.result_of(take)
        seconds = seconds_in(found.outputs[0])  # an input may not state it
        if not 0 <= start < min(end, seconds):
            remedy = f"give a start before the end, and before {clock(seconds)}."
            raise FileError(found.path, "bad_times", "has no such stretch", remedy)
        stretch = {(start, end)}
        found.untouched = found.untouched | stretch if on else found.untouched - stretch
        found.save()

    def settings_for(self, take: Take) -> Settings:
        # Music is lowered as far as the noise is, so with that kept, no ruling has any effect.
        rulings = take.rulings if self.controls.noise else frozenset()
        chosen = self.rooms.chosen
        room = (chosen, self.rooms.profiles[chosen].name) if chosen else ()
        return replace(self.controls, measured=room, rulings=rulings, untouched=take.untouched)

    def state(self) -> Json:
        chosen = {key: [*CONTROLS[key]].index(getattr(self.controls, key)) for key in CONTROLS}
        return super().state() | self.rooms.state() | {"controls": chosen}

    def result_entry(self, take: Take, result: Result) -> Json:
        def wanted(piece: Piece) -> str:
            pending = during(piece, settings.rulings - result.settings.rulings)
            return min(pending, default=piece).treatment

        settings = self.settings_for(take)
        made, asked = result.settings.untouched, settings.untouched
        return super().result_entry(take, result) | {
            "settings": result.settings.beside(settings, result.music + result.sounds),
            "pieces": [
                {**piece._asdict(), "kind": kind, "wanted": wanted(piece)}
                for kind, pieces in {"Music": result.music, "Sound": result.sounds}.items()
                for piece in pieces
            ],
            "untouched": [
                {"start": each[0], "end": each[1], "made": each in made, "wanted": each in asked}
                for each in sorted(made | asked)
            ],
        }

    def profile_of(self, settings: Settings) -> Path | None:
        return self.rooms.profiles.get(settings.measured[0]) if settings.measured else None

    def work(self, run: Run, output: Path, options: BatchOptions) -> None:
        settings, inputs = run.settings, [take.path for take in run.takes]
        if not (profile := self.profile_of(settings)) and settings.measured:
            raise InputError("gone", "its measured room was removed", "clean it again")
        model = build_dereverb(
            profile,
            noise_reduction=settings.noise,
            reverb_reduction=settings.room,
            keep=sorted(settings.untouched),
        )
        model.rulings = sorted(settings.rulings)
        format = settings.format or run.takes[0].lossy_format
        options = replace(options, loudness=settings.loudness, keep_video=not format)
        if format in MP4:  # which is written only to a name that asks for it
            dereverb_files(inputs[0], output / inputs[0].name, model, options)
        else:
            dereverb_files(inputs, output, model, replace(options, format=format))

    def summary(self, file: FileResult, settings: Settings) -> list[str]:
        if file.status != "done":
            return ["This take was left as it was."]
        notes = [for_page(note) for note in file.notes if not note.code.startswith(ON_TIMELINE)]
        profile = self.profile_of(settings)
        return findings(replace(file, notes=notes), load_room(profile) if profile else None)


class Separating(Bench):
    name, versions = "separate", ("Original", "Dialogue", "Background")
    settings: ClassVar = {"suffixes": [*AUDIO_SUFFIXES]}

    def work(self, run: Run, output: Path, options: BatchOptions) -> None:
        separate_files([take.path for take in run.takes], output, build_separator(None), options)

    def summary(self, file: FileResult, settings: Settings) -> list[str]:
        """Measured, since both a level that would clip and a video's codec keep them from it."""
        (original, dialogue, background), *_ = passage_of(file, PLAYED_SECONDS)
        both, start = dialogue + background, "The dialogue and the background add up to"
        if (both - original).abs().max() < ROUNDING:
            return [f"{start} the original."]
        gain = float((both * original).sum() / original.square().sum())
        if (rest := both - gain * original).abs().max() < ROUNDING:
            quieter = -20 * math.log10(gain)
            return [f"{start} a copy of the original that is {quieter:.2f} dB quieter."]
        below = 20 * math.log10(both.norm() / rest.norm())
        return [
            "Each stem was coded again, so the two do not add up exactly to the original: "
            f"the error is {below:.0f} dB below the sound. For exact stems, drop in a WAV."
        ]
