"""Viterbi's algorithm, for decisions that must not flicker."""

import numpy as np


def cheapest_path(
    costs: np.ndarray, changes: np.ndarray, tolls: np.ndarray | None = None
) -> np.ndarray:
    """The state of each step, for `(step, state)` costs and a `(to, from)` cost of each change.

    `tolls` scales the changes into each step.
    """
    total, came_from = costs[0], np.zeros(costs.shape, np.uint8)
    for step in range(1, len(costs)):
        options = total + (changes if tolls is None else tolls[step] * changes)
        came_from[step], total = options.argmin(1), options.min(1) + costs[step]
    path = np.full(len(costs), total.argmin())
    for step in range(len(costs) - 1, 0, -1):
        path[step - 1] = came_from[step, path[step]]
    return path
