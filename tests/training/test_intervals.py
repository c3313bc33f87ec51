import math

import numpy as np
import pytest
from scipy import stats

from ddsp_dereverb.training.evaluate import interval


def test_equal_weights_give_students_interval():
    found = interval([1, 2, math.nan, 6], [3, 3, 9, 3])
    assert (found["mean"], found["n"], found["missing"]) == (3, 3, 1)
    assert found["ci95"] == pytest.approx(
        stats.ttest_1samp([1, 2, 6], 0).confidence_interval().high - 3
    )


def test_a_weighted_interval_holds_the_true_rate_about_95_times_in_100():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(400):
        words = rng.integers(1, 40, 50)
        errors = rng.binomial(words, 0.3)
        found = interval(errors / words, words)
        assert found["mean"] == pytest.approx(errors.sum() / words.sum())
        hits += abs(found["mean"] - 0.3) < found["ci95"]
    assert 0.92 < hits / 400 < 0.98
