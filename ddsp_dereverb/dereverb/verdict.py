"""Whether a room profile is fit to clean with, and why not."""

import math
from typing import Literal, NamedTuple

from ddsp_dereverb.acoustics.survey import HARMFUL_SPILL_DB
from ddsp_dereverb.dereverb.room import TOO_LOUD, Room
from ddsp_dereverb.errors import UNCODED, Message

Grade = Literal["good", "fair", "bad"]
GRADES = {"good": "A good recording", "fair": "Usable, but it could be better", "bad": "Not usable"}
SPOILING = {"clipped", "clipped_impulse", "no_room", "no_t60"}
# Profiles of earlier versions have the words of their warnings, and no codes.
WORDS = {
    "the recording seems clipped": "clipped",
    "the sweep is distorted": "distorted",
    "the recording holds the sweep with no room": "no_room",
    "no T60": "no_t60",
}


class Verdict(NamedTuple):
    """Only a good grade has no `causes`."""

    grade: Grade
    causes: tuple[Message, ...]

    @property
    def words(self) -> str:
        return GRADES[self.grade]


def with_code(warning: str) -> Message:
    message = Message.of(warning)
    code = next((code for words, code in WORDS.items() if message.startswith(words)), UNCODED)
    return message.but(code=code) if message.code == UNCODED else message


def judge(room: Room) -> Verdict:
    """The grade follows from the causes alone, so that it never comes without one."""
    causes, harmful = list(map(with_code, room.warnings)), room.spill_db > HARMFUL_SPILL_DB
    if harmful and not TOO_LOUD & {each.code for each in causes}:
        cause = "the sweep was a little distorted"
        causes.append(Message("slightly_distorted", cause, "play it more softly next time"))
    if math.isnan(room.t60) and "no_t60" not in {each.code for each in causes}:
        causes.append(Message("no_t60", "no T60 could be read from it", "measure the room again"))
    spoiling = SPOILING | {"distorted"} if harmful else SPOILING
    spoilt = any(each.code in spoiling for each in causes)
    return Verdict("bad" if spoilt else "fair" if causes else "good", tuple(causes))
