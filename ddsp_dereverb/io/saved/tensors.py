"""The container behind room profiles and weights: safetensors with a versioned JSON header."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import PathLike, atomic_file, note_input
from ddsp_dereverb.resources import shipped

HEADER_KEY = "ddsp_dereverb"
LARGEST_BYTES = 2**31


def digest(tensors: dict[str, Tensor], header: dict[str, Any]) -> str:
    total = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(tensors):
        content = tensors[name].reshape(-1).view(torch.uint8)  # NumPy has no bfloat16
        total.update(name.encode() + content.numpy().tobytes())
    return total.hexdigest()


def save_tensors(
    path: PathLike, tensors: dict[str, Tensor], header: dict[str, Any], overwrite: bool
) -> None:
    """`header` names the `kind` and `version` of the file, and holds whatever is not a tensor."""
    # Copies, since safetensors refuses tied weights.
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    metadata = {HEADER_KEY: json.dumps(header), "sha256": digest(tensors, header)}
    with atomic_file(path, overwrite) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def unusable(path: PathLike, kind: str, cause: str, remedy: str) -> FileError:
    """Its code is `bad_room_profile` or `bad_weights`."""
    return FileError(path, Message(f"bad_{kind.replace(' ', '_')}", cause, remedy))


def load_tensors(
    path: PathLike, kind: str, newest: int, remedy: str
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and header of an undamaged file of this `kind`, of version `newest` at most."""
    if not Path(path).is_file():
        raise unusable(path, kind, f"no such {kind} file", remedy)
    if Path(path).stat().st_size > LARGEST_BYTES:
        raise unusable(path, kind, f"is too large to be a {kind} file", remedy)
    if Path(path).parent != shipped("models"):
        note_input(path)
    damaged = unusable(path, kind, f"is damaged, or is not a {kind} file", remedy)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata(), file.keys()
            header = json.loads(metadata[HEADER_KEY])
            tensors = {name: file.get_tensor(name).clone() for name in names}
        found, version = header["kind"], int(header["version"])
        intact = metadata.get("sha256") == digest(tensors, header)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    if found != kind:
        raise unusable(path, kind, f"is a {found} file, not a {kind} file", remedy)
    if version > newest:
        cause = f"has format version {version}, newer than {newest}"
        raise FileError(path, Message("newer_format", cause, "upgrade ddsp-dereverb"))
    if not intact or not all(value.isfinite().all() for value in tensors.values()):
        raise damaged
    return tensors, header
