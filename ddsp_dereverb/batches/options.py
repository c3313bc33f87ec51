"""The settings and the results of a run over many files."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch

from ddsp_dereverb.errors import InputError, Message, bad_setting
from ddsp_dereverb.io.formats import CONTAINERS, check_subtype, suffix_of
from ddsp_dereverb.io.manifests import Entry


class Piece(NamedTuple):
    """Music or a sound from `start` to `end` in seconds. Its `treatment` is "kept" or "lowered"."""

    start: float
    end: float
    treatment: str


@dataclass
class FileResult:
    """What became of one input.

    `status` is "done", "copied" (too short to process), "skipped" (finished by an earlier run)
    or "failed", in which case `error` says why and there are no `outputs`.
    `channel_gains_db` has None for each channel that was left as it is, and `gain_db` is the gain
    of the first one that was processed. `change_db` is the level of what cleaning changed, against
    the input. `notes` say in words if that is next to nothing, and where there is music. `music`
    lists each piece of it, and `music_seconds` is the length of those that were kept. `fit` is the
    share of the sound that the room profile fitted, from 0 to 1, or None if that was not judged.
    `sounds` are the other loud things, such as applause that was kept or a knock that was lowered.
    Warnings, notes and an `InputError` have a `code`, a `cause` and a `remedy`. `entry` is the line
    of the manifest that named the input, with its `id`, `offset` and `duration`.
    """

    file: Path
    status: str
    outputs: list[Path] = field(default_factory=list)
    method: str | None = None
    gain_db: float | None = None
    warnings: list[Message] = field(default_factory=list)
    error: Exception | None = None
    channel_gains_db: list[float | None] = field(default_factory=list)
    change_db: float | None = None
    music_seconds: float = 0.0
    notes: list[Message] = field(default_factory=list)
    fit: float | None = None
    music: list[Piece] = field(default_factory=list)
    entry: Entry | None = None
    sounds: list[Piece] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class BatchOptions:
    """How files are run and written.

    Attributes:
        format: A suffix such as "flac". By default the input's own, or "wav" for lossy input.
        subtype: As in soundfile, such as "PCM_24". By default the closest to the input's.
        track: Which sound track of a file, counted from 1. By default, the one a player takes.
        keep_video: Write each video back with its new sound, and not the sound alone.
        keep_location: Carry over where the input was recorded, from its tags and data tracks.
        channels: Which to process, counted from 1. The others pass unchanged, as time code does.
        makeup: Give dereverberated sound the energy of its input.
        link: Whether all channels share one make-up gain. By default, arrays and pairs do.
        loudness: A target in LUFS for the processed channels.
        overwrite: Replace outputs that exist. Inputs are never replaced.
        resume: Skip outputs that were made from the same input in the same way, and make the
            others again.
        references: Other files that the outputs are made from. They are guarded as inputs are.
        batch_size: How many blocks, of one file or several, go into one call of the model. By
            default one on a CPU, and as many as its memory holds on a GPU.
        device: "auto", "cpu", "cuda", "cuda:N" or "mps". The model is moved there.
        workers: How many calls run side by side. By default, what a CPU has cores and memory for.
        half: Run the networks in bfloat16, which is quicker and rounds more. A device that lacks
            it warns, and uses float32.
        rank: Which of `world_size` processes this is. Each takes its share of the files.
        on_progress: Called with the seconds of audio done, and the seconds in all.
        on_result: Called as each file ends.
        on_passed_over: Called with the files that a search has left out for their suffix.
        on_manifest: Called with each manifest that is written, its entries, and the input's.
        cancel: Once it is set, from any thread, the run raises `CancelledError`.

    The callbacks run on the caller's thread. Finished files outlast a cancelled run.
    """

    format: str | None = None
    subtype: str | None = None
    track: int | None = None
    keep_video: bool = False
    keep_location: bool = False
    channels: Sequence[int] | None = None
    makeup: bool = True
    link: bool | None = None
    loudness: float | None = None
    overwrite: bool = False
    resume: bool = False
    references: Sequence[Path] = ()
    batch_size: int | None = None
    device: str | torch.device = "auto"
    workers: int | None = None
    half: bool = False
    rank: int = 0
    world_size: int = 1
    on_progress: Callable[[float, float], None] | None = None
    on_result: Callable[[FileResult], None] | None = None
    on_passed_over: Callable[[list[Path]], None] | None = None
    on_manifest: Callable[[Path, int, int], None] | None = None
    cancel: threading.Event | None = None

    def __post_init__(self) -> None:
        for name in ("track", "batch_size", "workers"):
            if (number := getattr(self, name)) is not None and number < 1:
                raise bad_setting(f"{name} is {number}", "give 1 or more")
        if self.channels is not None and min(self.channels, default=0) < 1:
            raise bad_setting(f"cannot process the channels {list(self.channels)}", "count from 1")
        if self.loudness is not None and not -60 <= self.loudness <= -5:
            raise bad_setting(f"cannot reach {self.loudness:g} LUFS", "give -60 to -5, such as -16")
        if self.link is not None and not self.makeup:
            raise bad_setting("there is no gain to link or unlink without make-up gain", "drop one")
        if not 0 <= self.rank < self.world_size:
            raise bad_setting(
                f"there is no rank {self.rank} among {self.world_size}", "count from 0"
            )
        if self.keep_video and self.format is not None:
            cause = "a video that is kept has its own format"
            raise InputError("format_of_video", cause, "drop `keep_video` or `format`")
        container = self.suffix and CONTAINERS[self.suffix]
        if self.subtype is not None:
            check_subtype(self.subtype, container)

    def is_cancelled(self) -> bool:
        return bool(self.cancel and self.cancel.is_set())

    @property
    def suffix(self) -> str | None:
        return None if self.format is None else suffix_of(self.format)
