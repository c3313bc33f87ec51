"""A manifest of the same kind for the files that were made from another's entries."""

import json
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ddsp_dereverb.errors import AudioWarning, Message
from ddsp_dereverb.io.manifests import kaldi_folder, lhotse, nemo
from ddsp_dereverb.io.manifests.entry import Entry, Written
from ddsp_dereverb.io.manifests.lines import line_writer
from ddsp_dereverb.io.manifests.manifest import Layout, Manifest


def files_of(manifest: Manifest, folder: Path) -> dict[Path, Path]:
    """What `write_manifest` writes, each with the file that it follows."""
    if manifest.layout == Layout.KALDI:
        return kaldi_folder.files_of(manifest.path, folder)
    return {folder / manifest.path.name: manifest.path}


def write_manifest(manifest: Manifest, folder: Path, made: Iterable[tuple[Entry, Written]]) -> Path:
    """It has the name of `manifest`, and replaces what is there."""
    target = folder / manifest.path.name
    if manifest.layout == Layout.KALDI:
        kaldi_folder.write(manifest.path, folder, made)
        return target
    remarks = Counter[Message]()
    with line_writer(target, [manifest.path]) as write:
        lines = (_line(entry, written, remarks) for entry, written in made)
        for line in _as_array(lines) if manifest.layout == Layout.JSON_ARRAY else lines:
            write(line)
    for remark, count in remarks.items():
        counted = remark.but(cause=f"in {count} line(s), {remark.cause}")
        warnings.warn(counted.about(target), AudioWarning, stacklevel=2)
    return target


def _line(entry: Entry, written: Written, remarks: Counter[Message]) -> str:
    if (record := entry.record) is None:
        return written.path
    rewrite = nemo.rewrite if nemo.path_key(record) else lhotse.rewrite
    remarks.update(rewrite(entry, record, written))
    line = json.dumps(record, ensure_ascii=False)
    try:
        line.encode(errors="surrogateescape")
    except UnicodeError:  # half of a pair, which only an escape can hold
        return json.dumps(record)
    return line


def _as_array(lines: Iterable[str]) -> Iterator[str]:
    held, comma = "[", ""
    for line in lines:
        yield held + comma
        held, comma = line, ","
    yield from (held, "]")
