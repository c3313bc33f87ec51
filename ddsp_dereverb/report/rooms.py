"""Moved."""

from ddsp_dereverb.report.pages import estimate_report, estimate_table, match_report  # noqa: F401
