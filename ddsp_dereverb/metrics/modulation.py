"""Moved."""

from ddsp_dereverb.metrics.perceptual import srmr  # noqa: F401
