"""One stretch of each version of a recording, as sound and as a picture for the player."""

import io
import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from matplotlib.image import imsave
from torch import Tensor

from ddsp_dereverb.app.store import Json
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.batches.meters import LoudnessMeter
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.io.audio import audio_info
from ddsp_dereverb.report.excerpts import busiest_start, data_url, encoded, read_stretch_of
from ddsp_dereverb.report.plots import SPECTROGRAM, warped_levels

STRETCH_SECONDS = 15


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


def passage(file: FileResult, start: float | None) -> tuple[list[Tensor], int, float]:
    """Of the input and of each output, their rate, and the `start`, which is chosen if None."""
    if start is None:
        start = busiest_start(file.outputs[0], STRETCH_SECONDS, None, file.music + file.sounds)
    start = max(min(start, seconds_in(file.outputs[0]) - STRETCH_SECONDS), 0)
    read = [read_stretch_of(path, start, STRETCH_SECONDS) for path in (file.file, *file.outputs)]
    first, rate = read[0]
    clips = [fit_length(resample(*each, rate), first.shape[-1]) for each in read]
    return clips, rate, start


def stretch(file: FileResult, labels: Sequence[str], start: float | None, matched: bool) -> Json:
    clips, rate, start = passage(file, start)
    clips = equally_loud(clips, rate) if matched else clips
    peak = max(float(clip.abs().max()) for clip in clips)
    levels, marks = warped_levels((clip.mean(0) for clip in clips), rate)
    listed = []
    for label, clip, level in zip(labels, clips, levels, strict=True):
        sound = data_url("audio/wav", encoded(clip * (0.8 / max(peak, 0.08)), rate, "WAV"))
        imsave(png := io.BytesIO(), level, pil_kwargs={"compress_level": 1}, **SPECTROGRAM)
        picture = data_url("image/png", png.getvalue())
        listed.append({"label": label, "sound": sound, "picture": picture})
    marks = {f"{name} Hz".replace("k ", " k"): height for name, height in marks.items()}
    total = seconds_in(file.outputs[0])
    return {"start": start, "total": total, "versions": listed, "marks": marks}
