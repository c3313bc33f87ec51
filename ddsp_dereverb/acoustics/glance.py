"""A glance at a clip, which clears ordinary speech of being a sweep or an impulse in a moment.

A sweep reaches one band after another, and an impulse strikes them all at once. Speech does
neither. This is NumPy, whose calls cost less than torch's on so few values.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

FRAME = 0.032  # seconds
# In bins: single ones from 60 Hz, and then quarters of an octave up to 8 kHz.
EDGES = np.unique(np.geomspace(2, 256, 29).round().astype(int))


def may_glide(levels: np.ndarray) -> bool:
    """Whether the bands of `(frame, band)` power take the lead in turn, at an even pace."""
    onsets = (levels > 0.25 * levels.max(0)).argmax(0)
    leads = levels[onsets].diagonal() > 0.02 * levels.sum(1)[onsets]
    # A word, or another period, can take a single band out of its turn.
    turns = np.diff(np.sort(sliding_window_view(onsets, 3))[:, 1])
    for bands, frames in ((7, 8), (12, 3)):
        steps = sliding_window_view(turns, bands)
        steps = steps * np.sign(steps.sum(1, keepdims=True))
        even = (steps.min(1) >= 0) & (steps.sum(1) >= np.maximum(3.5 * steps.max(1), frames))
        if (even & (sliding_window_view(leads[1:-2], bands).mean(1) > 0.8)).any():
            return True
    return False


def may_strike(levels: np.ndarray) -> bool:
    """Whether a sound only fades after its start, or most bands leap at once and then fall."""
    energy, top = levels.sum(1), levels.max(0)
    if (energy > 0.03 * energy.max()).sum() > max(1.3 / FRAME, 0.55 * len(energy)):
        return False
    later = energy[np.argmax(energy > 0.1 * energy.max()) + 6 :]
    if not (later > np.maximum(4 * np.minimum.accumulate(later), 0.03 * energy.max())).any():
        return True
    rises = np.flatnonzero(
        energy > np.maximum(1.5 * np.append(0, energy[:-1]), 0.01 * energy.max())
    )
    around = sliding_window_view(np.pad(levels, ((2, 9), (0, 0))), 12, 0)[rises]
    at = around[..., 2:4].max(-1)
    leaps = at > np.maximum(0.03 * top, 20 * around[..., 0])
    falls, swells = around[..., 6:].max(-1) < at, around[..., 4:].max(-1) > 4 * at
    sounding = top > 30 * np.sort(levels, 0)[len(levels) // 10]
    struck = (((leaps & falls) - 2 * swells)[:, sounding].sum(1) > 0.48 * sounding.sum()).sum()
    # Beside two seconds of talk, a clap does not make the recording a measurement.
    return bool(struck and len(rises) < 18 + 3 * struck)


def may_be_test_signal(audio: np.ndarray, rate: int) -> bool:
    """Of `(channel, time)` audio. If so, only a closer look can tell."""
    row, size = audio[np.einsum("ct,ct->c", audio, audio).argmax()], round(FRAME * rate)
    if len(row) < 16 * size or rate < 4000:
        return True
    frames = row[: len(row) // size * size].reshape(-1, size) - row.mean()
    # A flat top keeps an impulse from slipping between two frames.
    frames *= (np.minimum(4 * np.hanning(size), 1) / (np.abs(frames).max() + 1e-30)).astype(
        row.dtype
    )
    edges = EDGES[: np.searchsorted(EDGES, size // 2, "right")]
    spectra = fft.rfft(frames)[:, : edges[-1]]
    levels = np.add.reduceat(spectra.real**2 + spectra.imag**2, edges[:-1], 1)
    return may_glide(levels) or may_strike(levels)
