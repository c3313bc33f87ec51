"""Means over items, with their uncertainty."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats


def interval(values: Sequence[float], weights: Sequence[float] | None = None) -> dict[str, float]:
    """The mean of the finite values, half the width of its 95 % interval, and the two counts.

    With `weights`, such as each item's number of words, the mean is a ratio of two sums, and the
    interval is that of a ratio estimator. Equal weights give Student's.
    """
    finite = np.isfinite(np.asarray(values, float))
    found, count = np.asarray(values, float)[finite], int(finite.sum())
    shares = np.ones(count) if weights is None else np.asarray(weights, float)[finite]
    mean = half = math.nan
    if count:
        mean = float(np.average(found, weights=shares))
    if count > 1:
        half = float(
            stats.t.ppf(0.975, count - 1) * stats.sem((found - mean) * shares / shares.mean())
        )
    return {"mean": mean, "ci95": half, "n": count, "missing": len(values) - count}
