"""From the files that a user names to measurements, rooms and models. Errors name the file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import describe_excitation
from ddsp_dereverb.acoustics.kinds import KINDS, NOT_A_RESPONSE, Kind, identify_sound, wrong_kind
from ddsp_dereverb.acoustics.mismatch import check_played
from ddsp_dereverb.acoustics.response import Measurement, response_from_inverse, response_from_sweep
from ddsp_dereverb.blind_t60.estimator import LISTENED_RATE
from ddsp_dereverb.dereverb.room import Room, judge
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.levels import remove_offset
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message, warn
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.audio import read_audio
from ddsp_dereverb.io.manifests import Entry, open_audio
from ddsp_dereverb.io.manifests.entry import said_of
from ddsp_dereverb.io.measurements import stored_kind
from ddsp_dereverb.io.responses import read_response
from ddsp_dereverb.io.saved import Trust, load_room, load_weights
from ddsp_dereverb.networks.decay_time import DecayTimeNetwork
from ddsp_dereverb.pretrained import BlindT60, Dereverb, LiveDereverb, Separator
from ddsp_dereverb.resources import MODELS, weights_path

LONGEST_SWEEP_SECONDS = 300
LONGEST_RESPONSE_FILE_SECONDS = 60
MOST_SAMPLES = 2**26


@contextmanager
def blame(path: PathLike | None) -> Iterator[None]:
    """Name `path` in an `InputError` that names no file yet."""
    try:
        yield
    except InputError as error:
        if path is None or isinstance(error, FileError):
            raise
        raise FileError(path, error.message) from error


def read_at_rate(path: PathLike | Entry, rate: int, seconds: float) -> Tensor:
    """The first `seconds` of a file of any length, or of a manifest's entry, resampled."""
    with open_audio(path) as reader:
        wanted = round(min(seconds * reader.info.rate, MOST_SAMPLES / reader.info.channels))
        opening = torch.from_numpy(reader.opening(wanted))
    for warning in reader.warnings:
        warn(said_of(path, warning))
    # Resampling would turn an offset into a thump at each end.
    channels = (remove_offset(channel) for channel in opening)
    return torch.stack([resample(channel, reader.info.rate, rate) for channel in channels])


def file_kind(path: PathLike) -> Kind:
    """What a file holds, by its content. Of audio, the first minute counts."""
    if stored := stored_kind(Path(path)):
        return stored
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        opening = read_at_rate(path, LISTENED_RATE, LONGEST_RESPONSE_FILE_SECONDS)
    return identify_sound(opening, LISTENED_RATE).kind


def is_profile(path: PathLike) -> bool:
    """One that is damaged is still known by its name."""
    return Path(path).suffix.lower() == ".room" or stored_kind(Path(path)) == Kind.PROFILE


@contextmanager
def expecting(path: PathLike, denial: str, *kinds: Kind) -> Iterator[None]:
    """A file that is refused unheard may be of none of these `kinds`, which matters more."""
    try:
        yield
    except FileError as error:
        if error.code in ("too_long", "bad_room_profile"):
            kind = Kind.OTHER
            with suppress(InputError):
                kind = file_kind(path)
            if kind in KINDS and kind not in kinds:
                raise FileError(path, wrong_kind(kind, denial)) from error
        raise


def read_sweep_recording(path: PathLike) -> tuple[Tensor, int]:
    with expecting(path, "this is not a sweep", Kind.SWEEP):
        return read_audio(path, max_seconds=LONGEST_SWEEP_SECONDS)


def read_response_file(path: PathLike, measurement: int | None = None) -> tuple[Tensor, int]:
    limit = LONGEST_RESPONSE_FILE_SECONDS
    with expecting(path, NOT_A_RESPONSE, Kind.IMPULSE, Kind.SWITCHED_NOISE):
        return read_response(path, measurement=measurement, max_seconds=limit)


def read_profile(path: PathLike) -> Room:
    """To clean with. One that is not fit for that gets an `AudioWarning`."""
    with expecting(path, "this is not a room profile", Kind.PROFILE):
        room = load_room(path)
    if (verdict := judge(room)).grade == "bad":
        causes = " and ".join(each.cause for each in verdict.causes[:2])
        cause = f"this profile is not usable ({causes})"
        message = Message("unusable_room", cause, "measure the room again, or clean without it")
        warn(message.about(path))
    return room


def read_pair(recorded: PathLike, reference: PathLike | None) -> tuple[Tensor, Tensor, int]:
    """A recording, and its sweep or inverse filter at the recording's rate."""
    if reference is None:
        cause = "needs the sweep that was played"
        raise FileError(recorded, "needs_sweep", cause, "give it, or its inverse filter")
    heard, rate = read_sweep_recording(recorded)
    sent, sent_rate = read_sweep_recording(reference)
    with blame(reference):
        check_played(sent, sent_rate)
        describe_excitation(sent, sent_rate)
    return heard, resample(sent, sent_rate, rate), rate


def measure_file(
    recorded: PathLike, sweep: PathLike | None = None, inverse: PathLike | None = None
) -> Measurement:
    measure = response_from_sweep if sweep else response_from_inverse
    with blame(recorded):
        return measure(*read_pair(recorded, sweep or inverse))


def calibrate_file(
    recorded: PathLike, sweep: PathLike | None = None, inverse: PathLike | None = None
) -> Room:
    calibrate = Room.from_sweep if sweep else Room.from_inverse
    with blame(recorded):
        return calibrate(*read_pair(recorded, sweep or inverse))


def room_from_response_file(path: PathLike, measurement: int | None = None) -> Room:
    with blame(path):
        return Room.from_response(*read_response_file(path, measurement))


def build_dereverb(
    room: PathLike | None = None, weights: Path | None = None, trust: Trust = (), **settings: Any
) -> Dereverb:
    """`settings` are the other arguments of `Dereverb`."""
    profile = None if room is None else read_profile(room)
    tuned = None if weights is None else load_weights(weights_path(weights), trust)
    with blame(weights):
        return Dereverb(profile, tuned=tuned, **settings)


def build_live(rate: int, weights: PathLike = "live", **settings: Any) -> LiveDereverb:
    network = load_weights(weights_path(Path(weights))).requires_grad_(False)
    with blame(weights):
        return LiveDereverb(rate, network, **settings)


def build_separator(model: PathLike | None = None) -> Separator:
    """`model` is the name of a shipped separator, or a weights file."""
    if model is None:
        return Separator()
    path = weights_path(Path(model))
    if not path.exists():
        names = ", ".join(name for name, job in MODELS.items() if job == "separate")
        raise FileError(model, "no_such_model", "no such model", f"give {names} or a weights file")
    with blame(model):
        return Separator(load_weights(path))


def build_t60(method: str = "auto", weights: PathLike | None = None) -> BlindT60:
    if weights is None:
        return BlindT60(method)
    network = load_weights(weights_path(Path(weights)))
    if not isinstance(network, DecayTimeNetwork):
        cause = "is not a T60 estimator"
        raise FileError(weights, "wrong_weights", cause, "train one with experiment=t60")
    return BlindT60(method, network)
