"""`dsp.phase` without the future: each frame's phase follows from its own bins and the last frame.

Spectra are `(..., frame, 2, freq)` pairs. Steps are `(..., frame, neighbour, 2, freq)`, as in
`NEIGHBOURS`: one within the frame, and three from the frame before it.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.pairs import power, times_conjugate, unit
from ddsp_dereverb.dsp.phase import INERTIA, MOMENTUM, NEIGHBOURS
from ddsp_dereverb.dsp.portable import constant
from ddsp_dereverb.dsp.streaming import Recall


def carrier(like: Tensor) -> Tensor:
    index = np.arange(like.shape[-1])
    return constant(np.stack([(-1.0) ** (n * index + k) for n, k in NEIGHBOURS])[:, None], like)


def beside(values: Tensor) -> tuple[Tensor, Tensor]:
    """At each bin, the value of the bin below and that of the bin above."""
    padded = pad(values, (1, 1))
    return padded[..., :-2], padded[..., 2:]


def steps_between(before: Tensor, after: Tensor, within: Tensor) -> Tensor:
    """Of unit phasors. `within` is the frame whose steps from bin to bin come first."""
    below, above = beside(after)
    ends = torch.stack([beside(within)[1], after, above, below], -3)
    return times_conjugate(torch.stack([within, *3 * [before]], -3), ends) * carrier(ends)


def voters(values: Tensor, recall: Recall) -> Tensor:
    """`(..., frame, 6 rows, freq)`: the rows of this frame and the last; below, level and above."""
    both = torch.cat([values, recall.previous(values, -3)], -2)
    below, above = beside(both)
    return torch.cat([below, both, above], -2)


def ballot(start: Tensor, steps: Tensor, recall: Recall) -> Tensor:
    """`(..., frame, 2, 12, freq)`: the real form of the factors that turn `voters` into votes."""
    steps = steps * ((power(steps) + 1e-6).sqrt() * (2 * carrier(steps)))
    back = steps * constant(np.array([[1.0], [-1.0]]), steps)
    below, above = beside(back)
    own = constant(np.array([[[2 * INERTIA], [0.0]]]), steps).expand_as(steps[..., :1, :, :])
    order = (below, 0), (below, 2), (own, 0), (back, 1), (steps, 0), (above, 3)
    loudness = (power(start.detach()) + 1e-24).sqrt()
    around = voters(loudness, recall)
    factors = torch.cat([values.narrow(-3, index, 1) for values, index in order], -3)
    real, imaginary = (factors * (around / (around + loudness)).unsqueeze(-2)).split(1, -2)
    rows = torch.cat([real, -imaginary], -2), torch.cat([imaginary, real], -2)
    return torch.stack([row.flatten(-3, -2) for row in rows], -3)


def synchronise(
    start: Tensor, steps: Tensor, anchor: Tensor, iterations: int, recall: Recall
) -> Tensor:
    """Each round hears the last frame's phase of the round before, so no error lasts longer."""
    factors = ballot(start, steps, recall)
    phasors = previous = unit(start)
    anchored = anchor * phasors
    for left in reversed(range(iterations)):
        votes = (factors * voters(phasors, recall).unsqueeze(-3)).sum(-2)
        agreed = unit(votes + anchored, 1e-6)
        if left:
            phasors = unit((1 + MOMENTUM) * agreed - MOMENTUM * previous, 1e-6)
        previous = agreed
    return previous
