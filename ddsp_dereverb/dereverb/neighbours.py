"""Smoothing a spectrogram as little as will steady it."""

import torch
from torch import Tensor, nn


def smoothed(density: Tensor) -> Tensor:
    """A spectrogram's power with half of the weight on the four neighbours of each point."""
    edged = nn.functional.pad(density.mT, (1, 1, 1, 1), "replicate")
    around = (
        edged[..., :-2, 1:-1] + edged[..., 2:, 1:-1] + edged[..., 1:-1, :-2] + edged[..., 1:-1, 2:]
    )
    return torch.add(density, around.mT, alpha=0.25) / 2
