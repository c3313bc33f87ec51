"""The project's own formats, room profiles and weights: safetensors with a versioned JSON header.

A weights file is built from no code but ours and what is trusted.
"""

import functools
import hashlib
import inspect
import json
import math
import pkgutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ddsp_dereverb import dereverb, networks
from ddsp_dereverb.dereverb.ciba import FADING_STFT
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import UNCODED, FileError, InputError, Message
from ddsp_dereverb.io.atomic import PathLike, atomic_file, note_input
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE, MOST_CHANNELS
from ddsp_dereverb.resources import find_beside_user, names_in, shipped
from ddsp_dereverb.simulation.parametric import ParametricRoom

HEADER_KEY = "ddsp_dereverb"
LARGEST_BYTES = 2**31
Tensors = dict[str, Tensor]

Trusted = str | Callable[..., Any]
Trust = Trusted | Sequence[Trusted]
# Only these are built from a file, unless the user trusts another by name.
OURS = (
    *(dereverb.DecayedDeconvolution, dereverb.MAR, dereverb.RestoringChain, ParametricRoom),
    *(networks.DecayTimeNetwork, networks.LiveNetwork, networks.MaskNetwork),
    *(networks.MusicNetwork, networks.RestorationNetwork),
)
CLASSES: dict[str, type[nn.Module]] = {cls.__name__: cls for cls in OURS}
PUBLIC_MODULES = ("dereverb", "networks", "dsp", "acoustics", "pretrained", "io")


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
        return FileError(path, f"bad_{self.kind.replace(' ', '_')}", cause, self.remedy)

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
            raise FileError(path, "newer_format", cause, "upgrade ddsp-dereverb")
        if not intact:
            raise damaged
        if not all(value.isfinite().all() for value in tensors.values()):
            raise self.unusable(path, "holds values that are not finite")
        return tensors, header


ROOM = Format("room profile", 1, "make one with `Room.from_sweep` and `save_room`")
TENSORS = ("response", "cepstral", "ratio")
FIGURES = ("t60", "decay_range_db")
# The first release saved warnings as plain text. These are the openings of those that grade a room.
OLD_WARNINGS = {
    "the recording seems clipped": "clipped",
    "the sweep is distorted": "distorted",
    "the recording holds the sweep with no room": "no_room",
    "no T60": "no_t60",
}


def save_room(room: Room, path: PathLike, overwrite: bool = False) -> None:
    """Write a `.room` file. An existing one is replaced only with `overwrite`."""
    figures = {name: getattr(room, name) for name in ("spill_db", *FIGURES)}
    header = {
        "rate": room.rate,
        "band_hz": list(room.band_hz),
        "band_t60": [list(pair) for pair in room.band_t60.items()],
        "warnings": list(room.warnings),
        "messages": [Message.of(each).record() for each in room.warnings],
    } | {name: value if math.isfinite(value) else None for name, value in figures.items()}
    ROOM.save(path, {name: getattr(room, name).float() for name in TENSORS}, header, overwrite)


def with_code(warning: Message) -> Message:
    codes = (code for words, code in OLD_WARNINGS.items() if warning.startswith(words))
    return warning.but(code=next(codes, UNCODED)) if warning.code == UNCODED else warning


def is_consistent(room: Room) -> bool:
    return (
        LOWEST_RATE <= room.rate <= HIGHEST_RATE
        and 0 < room.band_hz[0] < room.band_hz[1]
        and room.response.ndim == room.cepstral.ndim == 2
        and 1 <= room.channels == len(room.cepstral) <= MOST_CHANNELS
        and all(
            0.05 * room.rate <= taps.shape[-1] <= 11 * room.rate
            for taps in (room.response, room.cepstral)
        )
        and room.ratio.shape == (room.channels, len(FADING_STFT.frequencies(room.rate, room.ratio)))
    )


def load_room(path: PathLike) -> Room:
    """The profile in a `.room` file, of this version or an earlier one."""
    tensors, header = ROOM.load(path)
    refusal = ROOM.unusable(path, "is not a usable room profile")
    try:
        low, high = map(float, header["band_hz"])
        t60, decay_range = (math.nan if header[n] is None else float(header[n]) for n in FIGURES)
        response, cepstral, ratio = (tensors[name].float() for name in TENSORS)
        band_t60 = {float(hz): float(seconds) for hz, seconds in header["band_t60"]}
        coded = [Message(**record) for record in header.get("messages", ())]
        warnings = tuple(map(with_code, coded or map(Message.of, header["warnings"])))
        rate = int(header["rate"])
        spill = -math.inf if header.get("spill_db") is None else float(header["spill_db"])
    except (KeyError, TypeError, ValueError) as error:
        raise refusal from error
    room = Room(
        response, rate, (low, high), t60, band_t60, decay_range, cepstral, ratio, warnings, spill
    )
    if not is_consistent(room):
        raise refusal
    return room


def full_name(maker: Callable[..., Any]) -> str:
    return f"{maker.__module__}.{maker.__qualname__}"


def find(name: str, trust: Sequence[Trusted]) -> Trusted | None:
    package, short = name.partition(".")[0], name.rpartition(".")[2]
    if package in (name, "ddsp_dereverb") and short in CLASSES:
        return CLASSES[short]
    if package in sys.stdlib_module_names:
        raise InputError("not_a_model", f"names {name}, which is no model", "do not use this file")
    if name in trust:
        return name
    # A class that is handed over may have been saved under another module's name.
    given = [each for each in trust if not isinstance(each, str) and each.__name__ == short]
    return next((each for each in given if full_name(each) == name), given[0] if given else None)


def imported(name: Trusted) -> Callable[..., Any]:
    if not isinstance(name, str):
        return name
    find_beside_user(name)
    module, _, attribute = name.rpartition(".")
    # Without the colon, an error within a submodule would pass for a missing attribute.
    spellings, errors = [f"{module}:{attribute}", name], []
    if name.startswith("ddsp_dereverb."):  # an earlier release may have had it in another module
        spellings += [f"ddsp_dereverb.{home}:{attribute}" for home in PUBLIC_MODULES]
    for spelling in spellings:
        try:
            return cast(Callable[..., Any], pkgutil.resolve_name(spelling))
        except (ImportError, AttributeError, ValueError) as error:
            errors.append(error)
    cause = f"needs {name}, which cannot be imported ({errors[0]})"
    remedy = "install it, or work in the folder that holds its module"
    raise InputError("missing_code", cause, remedy) from errors[0]


def rebuild(description: dict[str, Any], trust: Trust) -> Any:
    """Call `_target_` with the other keys. Nothing is imported unless every name is allowed."""
    allowed = [trust] if isinstance(trust, str) or callable(trust) else list(trust)
    found = {name: find(name, allowed) for name in names_in(description)}
    if unknown := [name for name, maker in found.items() if maker is None]:
        cause = f"needs code other than our own models ({' and '.join(unknown)})"
        remedy = f"if you trust that, give `trust={unknown}`"
        details = {"names": ",".join(unknown), "options": "--trust " + " --trust ".join(unknown)}
        raise InputError(Message("untrusted", cause, remedy, **details))
    makers = {name: imported(maker) for name, maker in found.items() if maker}

    def make(node: Any) -> Any:
        if isinstance(node, list):
            return [make(part) for part in node]
        if not isinstance(node, dict):
            return node
        settings = {key: make(value) for key, value in node.items()}
        if "_target_" not in node:
            return settings
        settings.pop("_convert_", None)
        maker, later = makers[settings.pop("_target_")], settings.pop("_partial_", False)
        call = functools.partial(maker, *settings.pop("_args_", ()), **settings)
        return call if later else call()

    return make(description)


WEIGHTS = Format("weights", 1, "give a file that `save_weights` or a training run wrote")
OPEN_ENDED = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def save_weights(
    model: nn.Module,
    path: PathLike,
    overwrite: bool = False,
    settings: dict[str, Any] | None = None,
) -> None:
    """Save any module. For a class of your own, `settings` are the arguments that build it.

    They default to the module's attribute `settings`. A `_target_` among them replaces the class's
    name, as in a config.
    """
    model = getattr(model, "_orig_mod", model)  # what `torch.compile` has wrapped
    cls = type(model)
    if cls in OURS:
        name, settings = cls.__name__, model.settings  # type: ignore[assignment]
    else:
        # Those of our classes describe that class, not what was derived from it.
        if settings is None and not isinstance(model, OURS):
            settings = getattr(model, "settings", None)
        arguments = inspect.signature(cls).parameters.values()
        if settings is None and any(each.kind not in OPEN_ENDED for each in arguments):
            cause = f"cannot save a {cls.__name__} without its arguments"
            remedy = "give settings=, or if it only runs a model, save the model that you gave it"
            raise InputError("unsavable", cause, remedy)
        settings = dict(settings or {})
        name = settings.pop("_target_", full_name(cls))
    try:
        # As it will be read back, so that the checksum holds for tuples and numbered keys too.
        header = json.loads(json.dumps({"class": name, "settings": settings}))
    except TypeError as error:
        cause = f"cannot save the settings of a {cls.__name__} ({error})"
        raise InputError("unsavable", cause, "give only numbers, text, lists and dicts") from error
    WEIGHTS.save(path, model.state_dict(), header, overwrite)


def load_state(path: PathLike) -> dict[str, Tensor]:
    """The `state_dict` alone, which needs no code."""
    return WEIGHTS.load(path)[0]


def load_weights(path: PathLike, trust: Trust = ()) -> Any:
    """The module that was saved, on the CPU and in evaluation mode. Ours run at any rate.

    A class from outside this package is imported and built only if `trust` has it or its name.
    """
    tensors, header = WEIGHTS.load(path)
    try:
        name = header["class"]
        if "." not in name and name not in CLASSES:
            raise KeyError(name)
        # Building a module draws initial values, which must not disturb the caller's seed.
        with torch.random.fork_rng(devices=[]):
            model = rebuild(header["settings"] | {"_target_": name}, trust)
        model.load_state_dict(tensors)
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        # The settings are the file's, so advice on them would be of no use.
        if isinstance(error, InputError) and error.code != "bad_setting":
            raise FileError(path, error.message) from error
        if "." in str(header.get("class")):
            cause = " ".join(f"does not fit the present {header['class']} ({error})".split())
            raise FileError(path, "other_code", cause, "use the same code") from error
        raise WEIGHTS.unusable(path, "does not match a model of this version") from error
    return model.eval()
