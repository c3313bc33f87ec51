"""The container behind room profiles and weights: safetensors with a versioned JSON header."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.atomic import PathLike, atomic_file, note_input
from ddsp_dereverb.resources import shipped

HEADER_KEY = "ddsp_dereverb"
LARGEST_BYTES = 2**31
Tensors = dict[str, Tensor]


def digest(tensors: Tensors, header: dict[str, Any]) -> str:
    total = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(tensors):
        content = tensors[name].reshape(-1).view(torch.uint8)  # NumPy has no bfloat16
        total.update(name.encode() + content.numpy().tobytes())
    return total.hexdigest()


class Format(NamedTuple):
    """A `kind` of file, its newest `version`, and what to do about one that cannot be used."""

    kind: str
    version: int
    remedy: str

    def unusable(self, path: PathLike, cause: str) -> FileError:
        """Its code is `bad_room_profile` or `bad_weights`."""
        return FileError(path, Message(f"bad_{self.kind.replace(' ', '_')}", cause, self.remedy))

    def save(self, path: PathLike, state: Tensors, header: dict[str, Any], overwrite: bool) -> None:
        """`header` holds whatever is not a tensor."""
        header = {"kind": self.kind, "version": self.version} | header
        # Copies, since safetensors refuses tied weights.
        tensors = {name: value.detach().cpu().contiguous().clone() for name, value in state.items()}
        metadata = {HEADER_KEY: json.dumps(header), "sha256": digest(tensors, header)}
        with atomic_file(path, overwrite) as file:
            file.write(safetensors.torch.save(tensors, metadata))

    def load(self, path: PathLike) -> tuple[Tensors, dict[str, Any]]:
        """The tensors and header of an undamaged file."""
        if not Path(path).is_file():
            raise self.unusable(path, f"no such {self.kind} file")
        if Path(path).stat().st_size > LARGEST_BYTES:
            raise self.unusable(path, f"is too large to be a {self.kind} file")
        if Path(path).parent != shipped("models"):
            note_input(path)
        damaged = self.unusable(path, f"is damaged, or is not a {self.kind} file")
        try:
            with safetensors.safe_open(path, "pt") as file:
                metadata, names = file.metadata(), file.keys()
                header = json.loads(metadata[HEADER_KEY])
                tensors = {name: file.get_tensor(name).clone() for name in names}
            found, version = header["kind"], int(header["version"])
            intact = metadata.get("sha256") == digest(tensors, header)
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
            raise damaged from error
        if found != self.kind:
            raise self.unusable(path, f"is a {found} file, not a {self.kind} file")
        if version > self.version:
            cause = f"has format version {version}, newer than {self.version}"
            raise FileError(path, Message("newer_format", cause, "upgrade ddsp-dereverb"))
        if not intact or not all(value.isfinite().all() for value in tensors.values()):
            raise damaged
        return tensors, header
