"""Moved."""

from ddsp_dereverb.metrics.recognition import WordErrorRate, word_errors  # noqa: F401
