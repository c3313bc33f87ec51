"""The reference or the original that `score` compares each input with."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ddsp_dereverb.cli import console
from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.find import find_audio
from ddsp_dereverb.io.manifests import Entry, is_manifest
from ddsp_dereverb.io.manifests.entry import Source, file_of
from ddsp_dereverb.io.manifests.manifest import one_column
from ddsp_dereverb.io.signatures import IS_A_MANIFEST


class Partners:
    """One file for all inputs, or the namesake of each in a folder or a manifest."""

    def __init__(self, source: Path | None) -> None:
        self._source = source
        self._namesakes: dict[str, list[Path | Entry]] | None = None
        self._is_folder = False
        if source and (source.is_dir() or is_manifest(source)):
            self._namesakes = {}
            for each in self._listed(source):
                self._namesakes.setdefault(_name(each).stem, []).append(each)

    def _listed(self, source: Path) -> Iterator[Path | Entry]:
        try:
            if source.is_dir():
                yield from find_audio([source])
                self._is_folder = True
                return
        except FileError as error:
            if error.code != IS_A_MANIFEST.code:
                raise
        for entry in one_column(source).entries():
            if entry.error and not entry.id:
                console.warn(entry.error.message)
            else:
                yield replace(entry, record=None)

    def of(self, source: Path | Entry) -> Path | Entry | None:
        if self._namesakes is None:
            return self._source
        found = self._likest(source)
        if not found and isinstance(source, Entry) and self._is_folder:
            # The folder may hold the whole recordings, of which the same stretch is meant.
            files = self._likest(source.path)
            found = [replace(source, sources=(Source(str(file)),)) for file in files]
        if len(found) != 1:
            kind = "file" if self._is_folder else "line"
            count = f"several {kind}s" if found else f"no {kind}"
            name = f"for the id {source.id}" if isinstance(source, Entry) else "of this name"
            cause = f"{self._source} has {count} {name}"
            raise FileError(file_of(source), Message("no_namesake", cause, "name the one to use"))
        return found[0]

    def _likest(self, source: Path | Entry) -> list[Path | Entry]:
        """Subfolders can repeat a name; the one whose path ends most like the input's is meant."""
        assert self._namesakes is not None
        name, id = _name(source), _own_id(source)
        candidates = self._namesakes.get(name.stem, [])
        candidates = [each for each in candidates if not id or _own_id(each) in (id, None)]
        likeness = [shared_ending(name, _name(each)) for each in candidates]
        best = max(likeness, default=None)
        return [each for each, like in zip(candidates, likeness, strict=True) if like == best]


def _own_id(source: Path | Entry) -> str | None:
    return source.id if isinstance(source, Entry) and source.has_id else None


def _name(source: Path | Entry) -> Path:
    """An entry goes by the name that its output would have."""
    if isinstance(source, Path):
        return source
    folder = Path() if source.has_id else source.path.parent
    return folder / f"{source.id}{source.path.suffix or '.wav'}"


def shared_ending(first: Path, second: Path) -> tuple[int, bool]:
    """How many folders two paths end in alike, and whether their suffixes agree."""
    folders = zip(first.parent.parts[::-1], second.parent.parts[::-1], strict=False)
    return [*(a == b for a, b in folders), False].index(False), first.suffix == second.suffix
