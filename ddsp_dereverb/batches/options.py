"""The settings and the results of a run over many files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch

from ddsp_dereverb.errors import InputError


@dataclass
class FileResult:
    """What became of one input.

    `status` is "done", "copied" (too short to process), "skipped" (finished by an earlier run)
    or "failed", in which case `error` says why and there are no `outputs`.
    """

    file: Path
    status: str
    outputs: list[Path] = field(default_factory=list)
    method: str | None = None
    gain_db: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None


@dataclass(frozen=True, kw_only=True)
class BatchOptions:
    """How files are run and written.

    Attributes:
        format: A suffix such as "flac". By default the input's own, or "wav" for lossy input.
        subtype: As in soundfile, such as "PCM_24". By default the closest to the input's.
        overwrite: Replace outputs that exist. Inputs are never replaced.
        resume: Skip inputs whose outputs are finished.
        batch_size: How many blocks, of one file or several, go into one call of the model.
        device: "auto", "cpu", "cuda", "cuda:N" or "mps". The model is moved there.
        rank: Which of `world_size` processes this is. Each takes its share of the files.
        on_progress: Called with the seconds of audio done, and the seconds in all.
        on_result: Called as each file ends. Both are called on the caller's thread.
    """

    format: str | None = None
    subtype: str | None = None
    overwrite: bool = False
    resume: bool = False
    batch_size: int = 1
    device: str | torch.device = "auto"
    rank: int = 0
    world_size: int = 1
    on_progress: Callable[[float, float], None] | None = None
    on_result: Callable[[FileResult], None] | None = None

    def __post_init__(self) -> None:
        if self.batch_size < 1:
            raise InputError(f"the batch size is {self.batch_size}; it must be at least 1")
        if not 0 <= self.rank < self.world_size:
            raise InputError(f"there is no rank {self.rank} among {self.world_size}; count from 0")
