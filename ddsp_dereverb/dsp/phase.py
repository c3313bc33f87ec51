"""Phase from its steps between neighbouring points of a spectrogram.

A room scrambles a voice's phase beyond recovery. But in a dry voice, the step in phase from one
frame or bin to the next follows from the pitch and the magnitudes, and the steps are all that a
listener hears. Spectra here are `(..., freq, frame)`, from frames that overlap by half.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.stft import power

# (frames, bins) from a point to the neighbours that it has a step to. The other four are these,
# taken backwards.
NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))
# Of each iteration's own phase in the next. Without it, neighbours swap their phases for ever.
INERTIA = 0.3
MOMENTUM = 0.6


def unit(values: Tensor, floor: float = 1e-12) -> Tensor:
    """Complex values at magnitude 1. Those with a power under `floor` shrink to 0."""
    return values * (power(values) + floor).rsqrt()


def shifted(values: Tensor, frames: int, bins: int) -> Tensor:
    """At each point, the value that lies so many frames later and bins higher; 0 off the edge."""
    return pad(values, (-frames, frames, -bins, bins))


def at_neighbours(values: Tensor) -> Tensor:
    """`(..., neighbour, freq, frame)`: `shifted` for each of `NEIGHBOURS`."""
    return torch.stack([shifted(values, *offset) for offset in NEIGHBOURS], -3)


def from_neighbours(values: Tensor) -> Tensor:
    """The transpose of `at_neighbours`: each value goes to its neighbour, where they are summed."""
    parts = [shifted(x, -i, -j) for x, (i, j) in zip(values.unbind(-3), NEIGHBOURS, strict=True)]
    return sum(parts[1:], parts[0])


def carrier(like: Tensor) -> Tensor:
    """`(neighbour, freq, 1)` signs: the steps of a steady tone in the middle of a bin."""
    in_time = (-1.0) ** torch.arange(like.shape[-2], device=like.device, dtype=like.real.dtype)
    in_both = -in_time  # a step to the next bin is half a turn
    return torch.stack([in_time * in_both, in_time, in_both, in_both])[..., None]


def phase_steps(spectrum: Tensor) -> Tensor:
    """`(..., neighbour, freq, frame)` unit phasors exp(j (φ - φ of the neighbour)), less `carrier`.

    A shift of the whole spectrum's phase leaves them as they are.
    """
    phasors = unit(spectrum)
    return phasors.unsqueeze(-3) * at_neighbours(phasors).conj_physical() * carrier(spectrum)


def synchronise(start: Tensor, steps: Tensor, anchor: Tensor, iterations: int) -> Tensor:
    """Unit phasors that take the given `steps` as nearly as they can, and stay near `start`.

    Each point takes the phase that its neighbours vote for. A vote counts by how loud the neighbour
    is in the spectrum `start`, and by the squared length of the step, which is its confidence.
    `anchor` is the weight of the point's own phase in `start`.

    >>> from ddsp_dereverb.dsp.stft import stft
    >>> tone = stft(torch.arange(4000.0).sin(), 8000, 0.032, 0.016, "sine")
    >>> kept = tone.abs() * synchronise(tone, phase_steps(tone), torch.tensor(0.1), 4)
    >>> torch.allclose(kept, tone, atol=0.01)
    True
    """
    loudness = (power(start.detach()) + 1e-24).sqrt()
    around = at_neighbours(loudness)
    share = around / (around + loudness.unsqueeze(-3))
    steps = steps * ((power(steps) + 1e-6).sqrt() * 2 * carrier(start))
    inward, outward = steps * share, steps.conj_physical() * (1 - share)
    phasors = previous = unit(start)
    anchored = anchor * phasors
    for left in reversed(range(iterations)):
        votes = (inward * at_neighbours(phasors)).sum(-3)
        votes = votes + from_neighbours(outward * phasors.unsqueeze(-3))
        agreed = unit((votes + anchored).add(phasors, alpha=INERTIA), 1e-6)
        if left:
            phasors = unit(agreed.add(agreed - previous, alpha=MOMENTUM), 1e-6)
        previous = agreed
    return previous
