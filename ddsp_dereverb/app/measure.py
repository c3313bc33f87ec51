"""The tab that measures a room, and its verdict on the recording."""

import math
from functools import partial
from pathlib import Path

from ddsp_dereverb.acoustics.response import CLIPPED, NO_ROOM
from ddsp_dereverb.acoustics.survey import HARMFUL_SPILL_DB
from ddsp_dereverb.app.remedies import for_page
from ddsp_dereverb.app.scripted import Json, scripted_part
from ddsp_dereverb.app.widgets import Workspace
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.from_files import calibrate_file
from ddsp_dereverb.io.saved.rooms import load_room, save_room
from ddsp_dereverb.report.findings import like_a_place, sentence

UNHEARD = (
    "The microphone did not hear the sweep clearly. Check that it plays from a loudspeaker and not "
    "from headphones, that the right microphone is chosen, and turn the volume up."
)
OTHER_SOUND = (
    "This file does not hold this page's sweep, or holds it too faintly. "
    "If the sweep was played, record it again louder, or in a quieter room."
)
WRONG_TAB = "To clean a recording of speech, drop it on the Clean tab."


def room_from(workspace: Workspace, path: Path) -> tuple[Room, Path]:
    """From a profile or a recording of the workspace's sweep: the room, and its profile."""
    if path.suffix.lower() == ".room":
        return load_room(path), path
    room = calibrate_file(path, workspace.sweep)
    save_room(room, profile := workspace.new_folder() / f"{path.stem}.room")
    return room, profile


def verdict(room: Room) -> str:
    spoilt = {CLIPPED, NO_ROOM} & set(room.warnings) or room.spill_db > HARMFUL_SPILL_DB
    return "bad" if spoilt or math.isnan(room.t60) else "fair" if room.warnings else "good"


def advice_on(problem: Message, recorded_here: bool) -> list[str]:
    if problem.code == "not_the_sweep":
        return [UNHEARD] if recorded_here else [OTHER_SOUND, WRONG_TAB]
    return [sentence(for_page(problem)), *[WRONG_TAB] * (problem.code == "too_long")]


def judge_room(workspace: Workspace, request: Json) -> Json:
    try:
        room, profile = room_from(workspace, workspace.own(request["path"]))
    except FileError as error:
        advice = advice_on(error.problem, bool(request.get("here")))
        return {"verdict": "bad", "advice": workspace.plainly(advice)}
    known = not math.isnan(room.t60)
    return {
        "verdict": verdict(room),
        "t60": room.t60 if known else None,
        "place": like_a_place(room.t60) if known else None,
        "advice": list(map(sentence, workspace.plainly(room.warnings))),
        "path": str(profile),
        "address": workspace.address(profile),
    }


def measure_tab(workspace: Workspace) -> None:
    sweep = workspace.address(workspace.sweep)
    actions = {"judge_room": partial(judge_room, workspace)}
    scripted_part(workspace, "measure.html", "measure.js", actions, sweep=sweep)
