"""The warnings of one file, and where in it those of its blocks apply."""

from collections.abc import Iterable

from ddsp_dereverb.errors import UNCODED, Message

MOST_PLACES = 4


def clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))


class Remarks:
    """Each is given once, however many blocks or passes repeat it."""

    def __init__(self, frames: int, rate: int) -> None:
        self._frames, self._rate = frames, rate
        self._of_file: dict[Message, None] = {}
        self._of_blocks: dict[str, tuple[Message, list[range]]] = {}

    def add(self, warnings: Iterable[str]) -> None:
        self._of_file.update(dict.fromkeys(map(Message.of, warnings)))

    def add_at(self, span: range, warnings: Iterable[str]) -> None:
        """Of those with one code, whose figures may differ, the first stands for all."""
        for warning in map(Message.of, warnings):
            kind = warning if warning.code == UNCODED else warning.code
            _, spans = self._of_blocks.setdefault(kind, (warning, []))
            joins = bool(spans) and spans[-1].stop >= span.start
            spans.append(range(spans.pop().start, span.stop) if joins else span)

    def listed(self) -> list[Message]:
        placed = (each.but(where=self._places(spans)) for each, spans in self._of_blocks.values())
        return [*self._of_file, *placed]

    def _places(self, spans: list[range]) -> str:
        if len(spans[0]) == self._frames:
            return ""
        places = [
            f"{clock(at.start / self._rate)} to {clock(at.stop / self._rate)}" for at in spans
        ]
        if len(places) > MOST_PLACES:
            places[MOST_PLACES - 1 :] = [f"and {len(places) - MOST_PLACES + 1} more"]
        return ", ".join(places)
