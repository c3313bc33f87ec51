"""Remedies in terms of the page, by the code of the message."""

from ddsp_dereverb.errors import Message

_ON_ITS_OWN = "for another, export it as a file of its own"
REMEDIES = {
    "several_tracks": _ON_ITS_OWN,
    "needs_wav": "export it as WAV, and drop that in",
    "several_measurements": _ON_ITS_OWN,
    "short_sweep": "drop in the sweep that was played",
    "narrow_sweep": "drop in the sweep that was played",
    "all_music": "to dry that, measure the room on the Measure tab",
}


def for_page(source: object) -> Message:
    """The message of an error, a warning or a line. The page is no place to type code."""
    message = Message.of(source)
    return (message.but(remedy="") if "`" in message.remedy else message).worded(REMEDIES)
