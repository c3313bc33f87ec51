"""Moved."""

import importlib.util

from ddsp_dereverb.metrics.perceptual import predicted_opinion  # noqa: F401


def is_installed() -> bool:
    return importlib.util.find_spec("distillmos") is not None
