"""Remedies in terms of flags, by the code of the message. Braces are filled from its details."""

from ddsp_dereverb.errors import Message

REMEDIES = {
    "unexpected": "run again with --debug for details",
    # Reading and measuring
    # Formats and videos
    # Batches
    # Methods, weights and devices
    # Scores and training
}


def for_command(source: object) -> Message:
    """The message of an error, a warning or a line, as the command gives it."""
    return Message.of(source).worded(REMEDIES)
