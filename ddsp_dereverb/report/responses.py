"""Moved."""

from ddsp_dereverb.report.analysis import load_measured  # noqa: F401
