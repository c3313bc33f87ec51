"""A hidden note beside each manifest that is written: which files are ours, and what it lists."""

import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import atomic_file, check_output, real_path
from ddsp_dereverb.io.manifests import Manifest, kaldi

VERSION, _SUFFIX = 1, ".made"
_NOT_OURS = Message(
    "not_ours", "was not written by this program, and so stays", "choose another output folder"
)
_EDITED = Message("exists", "has been edited", "pass `overwrite=True` to replace it")
_EXISTS = Message(
    "manifest_exists",
    "already exists",
    "pass `resume=True` to carry on, or `overwrite=True` to start again",
)


class Ledger:
    """Of the manifest that `manifest` gets in `folder`.

    The note has `files`, each table's checksum; `names`, the digest of the line that each output
    was made from; and `origin`, a checksum of the folder in which those lines were read.
    """

    def __init__(self, manifest: Manifest, folder: Path) -> None:
        self.folder, self.target = folder, folder / manifest.path.name
        self._path = folder / f".{manifest.path.name}{_SUFFIX}"
        self._files = manifest.kind.files(folder)
        self._origin = zlib.crc32(bytes(real_path(manifest.path.parent)))

    def check(self, overwrite: bool, resume: bool) -> None:
        """Refuse a folder in which a table would be replaced that may not be."""
        ours = _read(self._path)["files"]
        # A stranger's `segments` would cut our files.
        segments = kaldi.companion(self.target, "segments")
        for path in filter(None, (*self._files, segments, *self._among(ours))):
            check_output(path, self._files.values(), overwrite=True)
            if not path.exists():
                continue
            if path.name not in ours:
                raise FileError(path, _NOT_OURS)
            if not overwrite and ours[path.name] not in (None, _checksum(path)):
                raise FileError(path, _EDITED)
            if not (overwrite or resume):
                raise FileError(path, _EXISTS)

    def listed(self) -> dict[str, int]:
        """The names that an earlier run on this corpus has listed."""
        note = _read(self._path)
        return note["names"] if note["origin"] == self._origin else {}

    def taken(self) -> dict[str, int | None]:
        """The names that other manifests there list, with the digest of a line that may share."""
        taken: dict[str, int | None] = {}
        for path in self.folder.glob(f".*{_SUFFIX}"):
            if path != self._path and path.with_name(path.stem[1:]).exists():
                note = _read(path)
                is_near = note["origin"] == self._origin
                taken |= note["names"] if is_near else dict.fromkeys(note["names"])
        return taken

    @contextmanager
    def writing(self, names: dict[str, int]) -> Iterator[None]:
        """Tables are claimed before they appear, so that a kill leaves none that seems foreign."""
        before = _read(self._path)["files"]
        self._write(before | dict.fromkeys(path.name for path in self._files), names)
        yield
        for path in self._among(before) - self._files.keys():
            path.unlink()  # or one corpus would keep the transcripts of another
        self._write({path.name: _checksum(path) for path in self._files}, names)

    def _among(self, names: Iterable[str]) -> set[Path]:
        return set(filter(Path.is_file, (self.folder / Path(name).name for name in names)))

    def _write(self, files: dict[str, Any], names: dict[str, int]) -> None:
        note = {"version": VERSION, "origin": self._origin, "files": files, "names": names}
        with atomic_file(self._path, overwrite=True, sources=self._files.values()) as file:
            file.write(json.dumps(note).encode())


def _read(path: Path) -> dict[str, Any]:
    """One that is missing, damaged or of a later version claims nothing."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (note := json.loads(path.read_bytes()))["version"] == VERSION:
            return {key: note[key] for key in ("origin", "files", "names")}
    return {"origin": None, "files": {}, "names": {}}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
