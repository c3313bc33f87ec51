"""Reproduce table II of Pérez-López, Politis and Gómez, with our default estimator beside theirs.

    python scripts/reproduce_t60.py SPEECH_FOLDER DRUMS_FOLDER

Nine simulated ambisonic rooms of 10.2 x 7.1 x 3.2 m and 0.4 to 1.1 s, the source at half the
critical distance, 20 s clips at 8 kHz. The truth is T10 of the 1 kHz octave. The baseline's linear
map is fitted in nine other rooms. Estimates above 1.5 s are dropped as outliers, as theirs were.
"""

import math
import random

import click
import numpy as np
import torch
from shoebox import shoebox_response
from tabulate import tabulate
from torch import Tensor

from ddsp_dereverb import BlindT60
from ddsp_dereverb.acoustics.free_decay import FreeDecayT60
from ddsp_dereverb.blind_t60.estimator import RATE
from ddsp_dereverb.blind_t60.identification import plain_decay_time
from ddsp_dereverb.cli.console import guarded
from ddsp_dereverb.dsp.bands import band_filter
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.simulation.sounds import drum_pattern
from ddsp_dereverb.training.corpus import Corpus, load
from ddsp_dereverb.training.sources import excerpt

SIZE, SECONDS, OUTLIER = (10.2, 7.1, 3.2), 20, 1.5
ESTIMATORS = ("baseline", "mar", "oracle", "auto")


def make_room(t60: float, rng: random.Random) -> tuple[Tensor, float]:
    """A response and its true T60. Walls are adjusted, as Eyring's formula reads low here."""
    centre, volume = [side / 2 for side in SIZE], math.prod(SIZE)
    direction = np.array([rng.gauss(0, 1) for _ in SIZE])
    source = centre + direction / np.linalg.norm(direction) * 0.057 * math.sqrt(volume / t60) / 2
    loss = 0.0805 * volume / (2 * sum(volume / side for side in SIZE)) / t60
    for _ in range(5):
        taps = shoebox_response(SIZE, source.tolist(), centre, math.exp(-loss), RATE)
        truth = float(plain_decay_time(band_filter(taps[0], RATE, [1000]), RATE, 10))
        loss *= (truth / t60) ** 0.6
    return taps, truth


def speech_clips(folder: str, count: int, rng: random.Random) -> list[Tensor]:
    """One clip per speaker. A speaker with under 20 s is joined by the next."""
    clips, waiting = [], []
    for piece in Corpus(folder, "all").pieces:
        if len(clips) < count and piece.start == 0:
            waiting.append(load(piece, RATE)[:1])
        if sum(part.shape[-1] for part in waiting) >= SECONDS * RATE:
            clips.append(excerpt(torch.cat(waiting, -1), SECONDS * RATE, RATE, rng, gap=0))
            waiting = []
    if not clips:
        raise click.ClickException(f"{folder}: holds under {SECONDS} s of speech; give more")
    return clips


def drum_clips(folder: str, count: int, rng: random.Random) -> list[Tensor]:
    """Long files as they are, and otherwise rhythms made of the short ones."""
    sounds = [load(piece, RATE)[0] for piece in Corpus(folder, "all").pieces]
    long = [sound[None, : SECONDS * RATE] for sound in sounds if len(sound) >= SECONDS * RATE]
    rhythms = (drum_pattern(rng.choices(sounds, k=5), SECONDS, RATE, rng) for _ in range(count))
    return long[:count] or [rhythm[None] for rhythm in rhythms]


def takes(clips: list[Tensor], taps: Tensor) -> Tensor:
    return torch.stack([convolve(clip, taps)[:, : SECONDS * RATE] for clip in clips])


def fit_baseline(clips: list[Tensor], rooms: list[tuple[Tensor, float]]) -> FreeDecayT60:
    """Least squares on each room's mean, weighted by the spread over the clips."""
    medians = np.stack([FreeDecayT60().median_decay(takes(clips, taps), RATE) for taps, _ in rooms])
    truth, weights = [t60 for _, t60 in rooms], 1 / (np.nanstd(medians, 1) + 1e-4)
    return FreeDecayT60(*np.polyfit(np.nanmean(medians, 1), truth, 1, w=weights))


def figures(found: np.ndarray, truth: np.ndarray) -> list[float | str]:
    kept = found <= OUTLIER
    error = (found - truth)[kept]
    correlation = np.corrcoef(found[kept], truth[kept])[0, 1]
    return [error.mean(), (error**2).mean(), correlation, f"{(~kept).sum()} of {len(kept)}"]


@click.command(help=__doc__)
@click.argument("speech")
@click.argument("drums")
@click.option("--clips", type=click.IntRange(2), default=9, help="Of each kind, in every room.")
@click.option("--only", type=click.Choice(ESTIMATORS), help="Run one estimator alone.")
@guarded
@torch.no_grad()
def main(speech: str, drums: str, clips: int, only: str | None) -> None:
    rng, rows = random.Random(0), []
    sets = {"speech": speech_clips(speech, clips, rng), "drums": drum_clips(drums, clips, rng)}
    rooms, others = ([make_room(t, rng) for t in np.linspace(0.4, 1.1, 9)] for _ in range(2))
    for kind, dry in sets.items():
        truth = np.repeat([t60 for _, t60 in rooms], len(dry))
        for name in [only] if only else ESTIMATORS:
            estimator = BlindT60(name)
            if name == "baseline":
                estimator.baseline = fit_baseline(dry, others)
                slope, intercept = map(float, estimator.baseline.parameters())
                click.echo(f"{kind}: baseline slope {slope:.3f}, intercept {intercept:.3f}")
            source = torch.stack(dry) if name == "oracle" else None
            found = torch.cat([estimator(takes(dry, taps), RATE, source).t60 for taps, _ in rooms])
            rows.append([kind, name, *figures(found.numpy(), truth)])
    headers = ["sound", "estimator", "bias (s)", "MSE (s²)", "correlation", "dropped"]
    click.echo(tabulate(rows, headers, "github", floatfmt=".4f"))


if __name__ == "__main__":
    main()
