"""The tab that measures rooms: its verdict on a recording, and the list of the usable ones."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from ddsp_dereverb.app.store import Json, read_record, write_record
from ddsp_dereverb.app.tabs import Downloads, Tab, Workspace
from ddsp_dereverb.app.takes import numbered
from ddsp_dereverb.dereverb.room import GRADES, judge
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.from_files import calibrate_file, is_profile
from ddsp_dereverb.io.saved import load_room, save_room
from ddsp_dereverb.report.findings import like_a_place, sentence

UNHEARD = (
    "The microphone did not hear the sweep clearly. Check that it plays from a loudspeaker and not "
    "from headphones, that the right microphone is chosen, and turn the volume up."
)
OTHER_SOUND = (
    "This file does not hold this page's sweep, or holds it too faintly. "
    "If the sweep was played, record it again louder, or in a quieter room."
)
OTHER_SWEEP = (
    "This is a sweep, but not this page's as it was written. Download the sweep and record that, "
    "or give the file with its own sweep on the Analyse tab."
)
# With no sweep to hear, a microphone still picks up talk, a knock or a fan.
WITHOUT_SWEEP = ("not_the_sweep", "is_speech", "is_impulse", "is_switched_noise")


class Measuring(Tab):
    """`chosen` is the id of the room that Clean uses. `latest` may be of an unusable recording."""

    name, changes = "measure", ("use_room", "remove_room")
    settings: ClassVar = {"verdicts": GRADES}

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.chosen: str | None = None
        self.latest: Json = {}
        oldest_first = sorted(self.kept_files().items(), key=lambda kept: kept[1].stat().st_mtime)
        self.profiles = dict(oldest_first)
        self.verdicts = {id: self.verdict_on(path) for id, path in self.profiles.items()}
        with self.store.salvaging("The choice of a measured room could not be read back."):
            self.use_room(read_record(self.record, Json)["chosen"])

    def verdict_on(self, profile: Path) -> Json:
        try:
            room = load_room(profile)
        except FileError as error:
            return self.refusal(error, False)
        known, verdict = not math.isnan(room.t60), judge(room)
        return {
            "verdict": verdict.grade,
            "t60": room.t60 if known else None,
            "place": like_a_place(room.t60) if known else None,
            "advice": [sentence(self.workspace.plainly(cause)) for cause in verdict.causes],
            "measured": 1000 * profile.stat().st_mtime,
        }

    def refusal(self, error: FileError, here: bool) -> Json:
        of_uploads = {"not_the_sweep": OTHER_SOUND, "another_sweep": OTHER_SWEEP}
        own = (dict.fromkeys(WITHOUT_SWEEP, UNHEARD) if here else of_uploads).get(error.code)
        advice = own or sentence(self.workspace.plainly(error.problem))
        return {"verdict": "bad", "advice": [advice]}

    def state(self) -> Json:
        rooms = [{"id": id, "name": self.profiles[id].name, **x} for id, x in self.verdicts.items()]
        return {"latest": self.latest or None, "rooms": rooms[::-1], "chosen": self.chosen}

    def downloads(self) -> Downloads:
        profiles = {f"{id}/{path.name}": path for id, path in self.profiles.items()}
        return {"sweep.wav": self.workspace.sweep, **profiles}

    def receive(
        self, upload: Path, id: str, here: bool = False, kept: Sequence[str] = (), use: bool = False
    ) -> Json:
        """A profile or a recording of the sweep, of which only the profile is kept.

        If it was recorded `here`, the browser may have `kept` some processing on. Unless the user
        says to `use` it, a room does not take over from a better one.
        """
        with self.store.draft() as folder:
            profile = folder / f"{upload.stem}.room"
            try:
                if is_profile(upload):
                    upload.rename(profile)
                else:
                    save_room(calibrate_file(upload, self.workspace.sweep), profile)
                found = self.verdict_on(profile)
            except FileError as error:
                found = self.refusal(error, here)
            if kept:
                remedy = "Use another, or record the sweep elsewhere and upload it."
                advice = f"This browser kept its {' and '.join(kept)} on. {remedy}"
                found |= {"verdict": "bad", "advice": [advice, *found["advice"]]}
            with self.lock:
                if found["verdict"] != "bad" and id not in self.profiles:
                    name = numbered(profile, self.profiles.values())
                    self.profiles[id], self.verdicts[id] = self.keep(profile, id, name), found
                    has_good = self.chosen and self.verdicts[self.chosen]["verdict"] == "good"
                    if use or found["verdict"] == "good" or not has_good:
                        self.use_room(id)
                self.latest = {"id": id, "name": self.profiles.get(id, upload).name, **found}
                return self.latest

    def use_room(self, room: str | None) -> None:
        is_usable = room in self.verdicts and self.verdicts[room]["verdict"] != "bad"
        self.chosen = room if is_usable else None
        write_record(self.record, {"chosen": self.chosen})

    def remove_room(self, room: str) -> None:
        if room in self.profiles:
            self.store.delete(self.folder / room)
            del self.profiles[room], self.verdicts[room]
            self.use_room(self.chosen)
        if self.latest.get("id") == room:
            self.latest = {}
