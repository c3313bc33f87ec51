"""What was wrong with the measurement of a room, and whether its profile is fit to clean with."""

import math
from typing import TYPE_CHECKING, Literal, NamedTuple

from ddsp_dereverb.acoustics.distortion import HARMFUL_SPILL_DB
from ddsp_dereverb.acoustics.response import Measurement
from ddsp_dereverb.acoustics.survey import Survey, survey
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.errors import InputError, Message

if TYPE_CHECKING:
    from ddsp_dereverb.dereverb.room import Room

Grade = Literal["good", "fair", "bad"]
GRADES = {"good": "A good recording", "fair": "Usable, but it could be better", "bad": "Not usable"}
SPOILING = {"clipped", "clipped_impulse", "no_room", "no_t60"}
# The codes of warnings. A sweep that is too loud must not also be called too quiet.
TOO_LOUD = {"clipped", "slightly_clipped", "distorted", "slightly_distorted"}
INCOMPLETE = {"stopped_early", "started_late", "short_tail"}
DISTURBED = {"other_sound", "click"}
SHALLOW_DB = 35


class Verdict(NamedTuple):
    """Only a good grade has no `causes`."""

    grade: Grade
    causes: tuple[Message, ...]

    @property
    def words(self) -> str:
        return GRADES[self.grade]


def why_no_t60(measurement: Measurement, found: Survey, cut_short: bool) -> Message:
    if measurement.spill_db > HARMFUL_SPILL_DB:
        cause = "the sweep's distortion covers the decay"
        remedy = "play it more softly, and record it again"
    elif DISTURBED & {warning.code for warning in measurement.warnings}:
        cause, remedy = "the other sound covers the decay", ""
    elif cut_short:
        cause, remedy = "too little of the decay was recorded", ""
    elif not found.decay_range_db >= SHALLOW_DB:
        cause, remedy = "too little of the decay stands above the noise", ""
    else:
        cause = "the decay is too crooked or too short to fit, or differs between the octaves"
        remedy = "if it was faded, windowed, distorted or disturbed, measure the room again"
    return Message("no_t60", f"no T60: {cause}", remedy)


def advice(measurement: Measurement, found: Survey) -> tuple[Message, ...]:
    """The measurement's warnings, and what they leave unexplained of the figures."""
    lines = list(map(Message.of, measurement.warnings))
    codes = {line.code for line in lines}
    shallow, unknown = not found.decay_range_db >= SHALLOW_DB, math.isnan(found.t60)
    stopped = "stopped_early" in codes
    cut_short = stopped or (measurement.still_ringing and (shallow or unknown))
    if not stopped and (cut_short or measurement.tail < found.t60 / 2):
        cause = "the recording stops before the room has rung out"
        wait = "several seconds" if unknown else f"{math.ceil(found.t60) + 1} s"
        lines.append(Message("short_tail", cause, f"next time, record {wait} past the sweep's end"))
    if shallow and not cut_short and not codes & {"clipped", "started_late", "other_sound"}:
        cause = f"the decay falls by less than {SHALLOW_DB} dB before it meets the noise or a fade"
        if measurement.tail == math.inf:
            remedy = "quieten the room, use a louder source, or record a sweep"
        else:
            louder = "" if codes & TOO_LOUD else "louder or "
            remedy = f"quieten the room, or play the sweep {louder}longer"
        lines.append(Message("noisy_decay", cause, remedy))
    if unknown:
        lines.append(why_no_t60(measurement, found, cut_short or bool(codes & INCOMPLETE)))
    rung = list(measurement.rung)
    return tuple(
        line.but(rung=rung) if line.code in INCOMPLETE | DISTURBED else line for line in lines
    )


def survey_of(measurement: Measurement) -> Survey:
    response = measurement.response.detach()
    limits = measurement.band_hz, measurement.spill_db, measurement.rung
    return survey(response / peak_scale(response), measurement.rate, *limits)


def recording_faults(measurement: Measurement) -> tuple[Message, ...]:
    """The warnings that a profile made from it would have."""
    try:
        return advice(measurement, survey_of(measurement))
    except InputError as drowned:
        return (*measurement.warnings, drowned.message)


def judge(room: "Room") -> Verdict:
    """The grade follows from the causes alone, so that it never comes without one."""
    causes, harmful = list(map(Message.of, room.warnings)), room.spill_db > HARMFUL_SPILL_DB
    if harmful and not TOO_LOUD & {each.code for each in causes}:
        cause = "the sweep was a little distorted"
        causes.append(Message("slightly_distorted", cause, "play it more softly next time"))
    if math.isnan(room.t60) and "no_t60" not in {each.code for each in causes}:
        causes.append(Message("no_t60", "no T60 could be read from it", "measure the room again"))
    spoiling = SPOILING | {"distorted"} if harmful else SPOILING
    spoilt = any(each.code in spoiling for each in causes)
    return Verdict("bad" if spoilt else "fair" if causes else "good", tuple(causes))
