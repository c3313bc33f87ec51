"""Exported graphs, kept in the user's cache so that a stream starts at once and without torch."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.io.atomic import atomic_file
from ddsp_dereverb.live.graph import Graph

MOST_GRAPHS, CHECKSUM_BYTES = 8, 32
# The code that a graph is traced from.
SOURCES = ("dereverb/live.py", "dsp/*.py", "live/export.py", "networks/**/*.py", "methods.py")


def cache_path(weights: Path, *settings: object) -> Path:
    package, digest = Path(__file__).parent.parent, hashlib.sha256(repr(settings).encode())
    for path in (weights, *sorted(path for each in SOURCES for path in package.glob(each))):
        digest.update(path.read_bytes())
    return platformdirs.user_cache_path("ddsp_dereverb") / f"live-{digest.hexdigest()[:24]}"


def cached_graph(
    weights: Path, rate: int, channels: int, makeup: bool, before_export: Callable[[], None]
) -> Graph:
    path = cache_path(weights, rate, channels, makeup)
    with suppress(OSError, FileError):
        stored = path.read_bytes()
        checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() == checksum:
            return Graph(content)
    from ddsp_dereverb.from_files import build_live
    from ddsp_dereverb.live.export import live_graph

    model = build_live(rate, weights, makeup=makeup)
    before_export()
    content = live_graph(model, channels)
    try:
        with atomic_file(path, overwrite=True, sources=[weights]) as file:
            file.write(hashlib.sha256(content).digest() + content)
        for old in sorted(path.parent.glob("live-*"), key=os.path.getmtime)[:-MOST_GRAPHS]:
            old.unlink(missing_ok=True)
    except (OSError, FileError):
        cause = "cannot keep the prepared model, so each start will be slow"
        warn(Message("no_cache", cause, "give a graph from `export` as the weights").about(path))
    return Graph(content)
