"""What an output was made from and how, as a digest that it carries and that tells nothing else."""

import base64
import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ddsp_dereverb.batches.options import BatchOptions

# A record is this and nine more characters, since an MP3 has no room for a longer one.
VERSION = "1"
# The options that change an output by more than rounding.
_OF_OUTPUTS = (
    *("suffix", "subtype", "track", "keep_video", "keep_location"),
    *("channels", "makeup", "link", "loudness", "half"),
)
_OF_TORCH = vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}


def recipe_of(task: object, options: BatchOptions) -> bytes:
    """A digest of this release, the options, and all the weights and settings that `task` holds."""
    digest, settings = hashlib.sha256(), [getattr(options, name) for name in _OF_OUTPUTS]
    for part in _described([version("ddsp-dereverb"), settings, task], ()):
        digest.update(part.encode(errors="surrogatepass") if isinstance(part, str) else part)
        digest.update(b"\0")
    return digest.digest()


def _described(value: Any, within: tuple[int, ...]) -> Iterator[str | bytes]:
    """By content, and so alike in every process. `within` are the objects that hold it."""
    if isinstance(value, Tensor):
        yield f"{value.dtype} {value.shape}"
        yield value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()
    elif isinstance(value, np.ndarray | np.generic):
        yield value.tobytes()
    elif isinstance(value, int | float):
        yield repr(float(value))
    elif id(value) not in within:
        parts = _parts(value)
        yield f"{getattr(value, '__qualname__', type(value).__qualname__)} {len(parts)}"
        for part in parts:
            yield from [part] if isinstance(part, str) else _described(part, (*within, id(value)))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | dict):
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if callable(value) and not isinstance(value, nn.Module):
        return []
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if hasattr(value, "__dict__"):
        return [(name, each) for name, each in vars(value).items() if name not in _OF_TORCH]
    return [repr(value)]


def record_for(content: Iterable[bytes], recipe: bytes, is_stopped: Callable[[], bool]) -> str:
    digest = hashlib.sha256(recipe)
    for part in content:
        if is_stopped():
            raise CancelledError
        digest.update(part)
    return VERSION + base64.b32encode(digest.digest())[:9].decode().lower()
