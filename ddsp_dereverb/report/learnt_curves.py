"""Moved."""

from ddsp_dereverb.report.plots import learned_curves  # noqa: F401
