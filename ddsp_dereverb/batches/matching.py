"""`match` on files: the scene that a user names, and lines that are dried and put into it."""

from collections.abc import Iterable, Iterator
from itertools import tee
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import direct_index
from ddsp_dereverb.acoustics.kinds import Kind
from ddsp_dereverb.acoustics.survey import without_noise
from ddsp_dereverb.batches.files import run_task
from ddsp_dereverb.batches.levels import levelled
from ddsp_dereverb.batches.options import BatchOptions, FileResult
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.batches.tasks import DereverberationTask, written
from ddsp_dereverb.dereverb.mixdown import Mixdown, Mixed, Piece
from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.estimation.envelopes import band_powers
from ddsp_dereverb.estimation.figures import estimate_file
from ddsp_dereverb.estimation.matching import Scene
from ddsp_dereverb.from_files import file_kind, is_profile, read_profile, room_from_response_file
from ddsp_dereverb.io.atomic import PathLike
from ddsp_dereverb.io.manifests import Manifest
from ddsp_dereverb.io.measurements import opening_of, stored_kind
from ddsp_dereverb.io.saved import HEADER_KEY, load_weights
from ddsp_dereverb.pretrained import Dereverb
from ddsp_dereverb.simulation.parametric import ParametricRoom

# Of a measured response, before its peak. A line comes out this much later.
LEAD_SECONDS = 0.0005
NO_SPEECH = Message("no_speech", "has no speech that could be found, so it keeps its own level")


def _holds_weights(path: Path) -> bool:
    """Whatever it is called, since `.room` is a natural name for an estimated room too."""
    opening = opening_of(path)
    is_ours = opening[8:9] == b"{" and HEADER_KEY.encode() in opening
    return is_ours and stored_kind(path) != Kind.PROFILE


def read_scene(path: PathLike) -> Scene:
    """From a take, a saved `ParametricRoom`, a room profile or a response."""
    path = Path(path)
    if _holds_weights(path):
        room = load_weights(path)
        if not isinstance(room, ParametricRoom) or room.t60.ndim > 1:
            cause, remedy = "is not one room", "give a take, or the room that was saved from one"
            raise FileError(path, "wrong_weights", cause, remedy)
        return Scene(room.requires_grad_(False))
    if is_profile(path) or file_kind(path) == Kind.IMPULSE:
        profile = read_profile(path) if is_profile(path) else room_from_response_file(path)
        taps, rate = without_noise(profile.response, profile.rate), profile.rate
        start = max(int(direct_index(taps, rate)) - round(LEAD_SECONDS * rate), 0)
        return Scene(response=taps[:, start:], rate=rate)
    found = estimate_file(path)
    if found.reason:
        raise FileError(path, found.reason.but(cause=f"gives no room: {found.reason.cause}"))
    for note in found.notes:
        warn(note.about(path))
    return Scene(found.room, rate=found.rate)


class InScene(Mixdown):
    """The dry mix of `dereverb`, played in a scene before its ceiling is set."""

    def __init__(self, scene: Scene, taps: Tensor, *of_the_dry_mix: Any) -> None:
        super().__init__(*of_the_dry_mix)
        self._scene, self._taps = scene, taps

    def mixed(self, pieces: Iterable[Piece]) -> Iterator[Mixed]:
        mixed, again = tee(super().mixed(pieces))
        played = self._scene.played((dry[0] for _, _, dry in again), self._taps, self._rate)
        for (start, original, _), wet in zip(mixed, played, strict=True):
            yield start, original, wet[None]


class MatchingTask(DereverberationTask):
    def __init__(self, scene: Scene) -> None:
        super().__init__(Dereverb())
        self._scene = scene

    def finish(self, take: Take) -> FileResult:
        wishes, rate = self.model.wishes, take.target.rate
        whole, dry = take.decided(wishes)
        if not (has_speech := all(dry.plan.has_voice)):
            take.warn(NO_SPEECH)
        line = dry.finished(dry.mixed(take.pieces(dry)))
        powers = torch.cat([band_powers(piece[0], rate) for piece in line], -1)
        scene, links = self._scene.for_channels(len(powers)), torch.from_numpy(take.links)
        wet = InScene(scene, scene.taps(powers, rate, has_speech), whole, wishes, links, rate)
        sound, gain = levelled(take, wet, take.options.loudness if has_speech else None)
        return written(take, whole, ([piece] for piece in sound), gain)


def match_files(
    inputs: PathLike | Iterable[PathLike] | Manifest,
    output: PathLike,
    scene: Scene,
    options: BatchOptions | None = None,
) -> list[FileResult]:
    """Like `dereverb_files`, and each dried line is then put into the `scene`."""
    return run_task(MatchingTask(scene), inputs, output, options or BatchOptions())
