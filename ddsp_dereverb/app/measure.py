"""The tab that measures a room, and its verdict on the recording."""

import math
from functools import partial
from pathlib import Path

from ddsp_dereverb.app.remedies import for_page
from ddsp_dereverb.app.scripted import Json, scripted_part
from ddsp_dereverb.app.widgets import Workspace
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.verdict import GRADES, judge
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.from_files import calibrate_file, is_profile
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
OTHER_SWEEP = (
    "This is a sweep, but not this page's as it was written. Download the sweep and record that, "
    "or give the file with its own sweep on the Analyse tab."
)
# With no sweep to hear, a microphone still picks up talk, a knock or a fan.
WITHOUT_SWEEP = ("not_the_sweep", "is_speech", "is_impulse", "is_switched_noise")


def room_from(workspace: Workspace, path: Path) -> tuple[Room, Path]:
    """From a profile or a recording of the workspace's sweep: the room, and its profile."""
    if is_profile(path):
        return load_room(path), path
    room = calibrate_file(path, workspace.sweep)
    save_room(room, profile := workspace.new_folder() / f"{path.stem}.room")
    return room, profile


def advice_on(problem: Message, recorded_here: bool) -> str:
    if recorded_here:
        return UNHEARD if problem.code in WITHOUT_SWEEP else sentence(for_page(problem))
    words = {"not_the_sweep": OTHER_SOUND, "another_sweep": OTHER_SWEEP}
    return words.get(problem.code) or sentence(for_page(problem))


def judge_room(workspace: Workspace, request: Json) -> Json:
    try:
        room, profile = room_from(workspace, workspace.own(request["path"]))
    except FileError as error:
        advice = advice_on(error.problem, bool(request.get("here")))
        return {"verdict": "bad", "advice": workspace.plainly([advice])}
    known, verdict = not math.isnan(room.t60), judge(room)
    return {
        "verdict": verdict.grade,
        "t60": room.t60 if known else None,
        "place": like_a_place(room.t60) if known else None,
        "advice": list(map(sentence, workspace.plainly(verdict.causes))),
        "path": str(profile),
        "address": workspace.address(profile),
    }


def measure_tab(workspace: Workspace) -> None:
    sweep = workspace.address(workspace.sweep)
    actions = {"judge_room": partial(judge_room, workspace)}
    scripted_part(workspace, "measure.html", "measure.js", actions, sweep=sweep, verdicts=GRADES)
