"""What each rank has made of a manifest, left on disk so that no rank has to wait for another."""

import json
from collections.abc import Iterator
from pathlib import Path

from ddsp_dereverb.batches.options import BatchOptions
from ddsp_dereverb.io.atomic import atomic_file

# The suffix, the rate and the frames of an entry's outputs. None if it failed.
Made = tuple[str, int, int] | None


class Shares:
    """`key` tells this manifest's from others. They stay, so that one rank can be run again."""

    def __init__(self, folder: Path, key: str, options: BatchOptions) -> None:
        self._rank, count = options.rank, options.world_size
        self._files = [folder / ".ranks" / f"{key}.{at}of{count}" for at in range(count)]
        if count > 1:
            self._files[self._rank].unlink(missing_ok=True)

    def completed_by(self, own: list[Made]) -> Iterator[list[Made]]:
        """Those of all entries, once all ranks have ended, and again if one ends meanwhile."""
        if len(self._files) == 1:
            yield own
            return
        with atomic_file(self._files[self._rank], overwrite=True, sources=[]) as file:
            file.write(json.dumps(own).encode())
        used = None
        while (shares := self._read()) and shares != used:
            used, lists = shares, list(map(json.loads, shares))
            everything: list[Made] = [None] * sum(map(len, lists))
            for rank, share in enumerate(lists):
                everything[rank :: len(lists)] = share
            yield everything

    def _read(self) -> list[bytes] | None:
        try:
            return [file.read_bytes() for file in self._files]
        except FileNotFoundError:
            return None
