"""A file name for each entry, which stays inside the output folder and is no other entry's."""

import os
import re
import unicodedata
import zlib
from array import array
from collections import Counter
from collections.abc import Mapping
from itertools import takewhile
from pathlib import Path

from ddsp_dereverb.io.manifests.entry import Entry, split

# What some disk refuses, or takes for another name, a hidden file or a device.
_UNSAFE = re.compile(
    r'[\0-\x1f\x7f<>:"|?*\\\ud800-\udfff]|(?<![^/])[. ]|[. ](?![^/])|(?<![^/])(?=/|\Z)'
    r"|(?<![^/])(?=(?:con|prn|aux|nul|com\d|lpt\d)(?![^./]))",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[\w-]{5,}", re.ASCII)  # much quicker to rule in
# Bytes. A disk takes 255, and a mark, a label and a suffix are still to come.
_LONGEST = 200


def digest(entry: Entry) -> int:
    """Of what the line says and not of where it is, so that a name outlasts edits to the rest."""
    said = f"{entry.id} {entry.offset} {entry.duration}"
    for name, channels, *changes in entry.sources:
        said += f" {name} {channels}" + str(changes) * any(changes)
    return zlib.crc32(said.encode(errors="surrogatepass"))


class Names:
    """Is shown every entry, and then gives their names, without a suffix and in their order."""

    def __init__(self) -> None:
        self.digests = array("I")
        self._ids: list[str] = []
        self._folders: list[str | None] = []
        self._known: dict[str, str] = {}

    def add(self, entry: Entry) -> None:
        folder = None
        if entry.sources and not entry.has_id:
            folder = split(entry.files[0])[0]
            if folder not in self._known:
                self._known[folder] = os.path.abspath(folder)  # noqa: PTH100
            folder = self._known[folder]
        self.digests.append(digest(entry))
        self._ids.append(entry.id)
        self._folders.append(folder)

    def settled(self, taken: Mapping[str, int | None]) -> tuple[list[str], list[str]]:
        """The names, and the ids that the manifest has more than once.

        An id that is not fit to be a name, or that a disk could take for another, gets its digest.
        So does one that is `taken` for a line with another digest.
        """
        wanted = self._with_folders()
        counts = Counter(map(_folded, wanted))
        names, clashing = [], Counter[str]()
        taken = {_folded(name): mark for name, mark in taken.items()}
        for id, mark, folder in zip(wanted, self.digests, self._folders, strict=True):
            name = _safe(id)
            if name != id or counts[_folded(id)] > 1 or taken.get(_folded(id), mark) != mark:
                clashing[id] += folder is None
                name = f"{name}~{mark:08x}"
                counts[key := _folded(name)] += 1
                while counts[key] > 1 or taken.get(key, mark) != mark:
                    name += f"-{counts[key]}"
                    counts[key := _folded(name)] += 1
            names.append(name)
        return names, [id for id, count in clashing.items() if id and count > 1]

    def _with_folders(self) -> list[str]:
        """Where files of one name are in several folders, all keep their place in the tree."""
        first: dict[str, str] = {}
        pairs = zip(self._ids, self._folders, strict=True)
        if all(first.setdefault(id, folder) == folder for id, folder in pairs if folder):
            return self._ids
        parts = {folder: Path(folder).parts for folder in self._known.values()}
        levels = zip(*parts.values(), strict=False)
        shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
        below = {folder: "".join(f"{x}/" for x in each[shared:]) for folder, each in parts.items()}
        pairs = zip(self._ids, self._folders, strict=True)
        return [below[folder] + id if folder else id for id, folder in pairs]


def _folded(name: str) -> str:
    folded = unicodedata.normalize("NFC", name).casefold()
    return name if folded == name else folded  # which saves a copy of most


def _safe(id: str) -> str:
    name = id if _PLAIN.fullmatch(id) else _UNSAFE.sub("_", id)
    if len(name.encode()) <= _LONGEST:
        return name
    parts = (part.encode()[:_LONGEST].decode(errors="ignore") for part in name.split("/"))
    return "/".join(parts)
