"""What the page's player gets: one stretch of each version of a file, as sound and picture."""

import io
import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from matplotlib.image import imsave
from torch import Tensor

from ddsp_dereverb.app.store import Json
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.batches.levels import LoudnessMeter
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.report.excerpts import data_url, encoded, passage_of
from ddsp_dereverb.report.plots import SPECTROGRAM, warped_levels

PLAYED_SECONDS = 15


@lru_cache
def seconds_in(output: Path) -> float:
    """Kept, since a video has to be decoded to tell. An output never changes."""
    return audio_info(output).seconds


def equally_loud(clips: list[Tensor], rate: int) -> list[Tensor]:
    """With the loudness of the first, since the louder of two versions always seems the better."""
    levels = []
    for clip in clips:
        meter, peak = LoudnessMeter(rate, range(len(clip))), float(clip.abs().max()) or 1.0
        meter.add(clip.T.double().numpy() / peak)
        levels.append(meter.lufs + 20 * math.log10(peak))
    # A stretch that held only noise has rightly become quiet, and is not brought back up.
    gains = (0.0 if math.isnan(db := levels[0] - level) else min(db, 10) for level in levels)
    return [clip * 10 ** (db / 20) for clip, db in zip(clips, gains, strict=True)]


def for_player(file: FileResult, start: float | None, labels: Sequence[str], match: bool) -> Json:
    """`match` makes the versions equally loud."""
    total = seconds_in(file.outputs[0])
    start = start and max(min(start, total - PLAYED_SECONDS), 0)
    clips, rate, start = passage_of(file, PLAYED_SECONDS, start)
    clips = equally_loud(clips, rate) if match else clips
    peak = max(float(clip.abs().max()) for clip in clips)
    levels, marks = warped_levels(clips, rate)
    versions = []
    for label, clip, level in zip(labels, clips, levels, strict=True):
        sound = data_url("audio/wav", encoded(clip * (0.8 / max(peak, 0.08)), rate, "WAV"))
        imsave(png := io.BytesIO(), level, pil_kwargs={"compress_level": 1}, **SPECTROGRAM)
        picture = data_url("image/png", png.getvalue())
        versions.append({"label": label, "sound": sound, "picture": picture})
    marks = {f"{name} Hz".replace("k ", " k"): height for name, height in marks.items()}
    return {"start": start, "total": total, "versions": versions, "marks": marks}
