"""The library advises options of the command. The page has none, and says what can be done here."""

import re

# A remedy ends its line and holds no colon, so that a file's name is never taken for one.
REMEDIES = {
    r"; calibrate with the same microphones[^:]*$": (
        "; untick “Use the measured room”, or measure it with the same microphones"
    ),
    r"; [^;:]* --track\b[^:]*$": "; for another, export it as a file of its own",
    r"; [^;:]* --measurement\b[^:]*$": "; for another, export it as a file of its own",
    r"; use --format wav[^:]*$": "; export it as WAV, and drop that in",
    r"; [^;:]* --ir\b[^:]*$": "; drop in the sweep that was played",
    r"; to dry that, [^;:]* --method[^:]*$": "; to dry that, measure the room on the Measure tab",
    r"(?<=with )--time-reversed(?=\))": "time-reversed filters",
    r", or use --[a-z][^;:]*$": "",
    r";[^;:]* --[a-z][^;:]*$": "",
}


def without_options(line: str) -> str:
    body = line.removesuffix(".")
    stop = line[len(body) :]
    for pattern, remedy in REMEDIES.items():
        body = re.sub(pattern, remedy, body)
    return body + stop
