"""Remedies in terms of the page, by the code of the message."""

from ddsp_dereverb.errors import Message

_ON_ITS_OWN = "for another, export it as a file of its own"
_AS_RESPONSE = "choose “A response, a clap or a .room” on the Analyse tab"
REMEDIES = {
    "several_tracks": _ON_ITS_OWN,
    "needs_wav": "export it as WAV, and drop that in",
    "several_measurements": _ON_ITS_OWN,
    "short_sweep": "drop in the sweep that was played",
    "narrow_sweep": "drop in the sweep that was played",
    "is_speech": "to clean it, drop it on the Clean tab. For its room, choose "
    "“Ordinary speech” on the Analyse tab",
    "is_impulse": _AS_RESPONSE,
    "is_switched_noise": _AS_RESPONSE,
    "is_sweep": "upload a recording of this app's sweep on the Measure tab. For any sweep, choose "
    "one of the sweeps under “The file is” on the Analyse tab",
    "is_profile": f"to clean with it, upload it on the Measure tab. For figures, {_AS_RESPONSE}",
    "not_a_response": "give a clap or a response, or choose another kind under “The file is”",
    "all_music": "to dry that, measure the room on the Measure tab",
}


def for_page(source: object) -> Message:
    """The message of an error, a warning or a line. The page is no place to type code."""
    message = Message.of(source)
    return (message.but(remedy="") if "`" in message.remedy else message).worded(REMEDIES)
