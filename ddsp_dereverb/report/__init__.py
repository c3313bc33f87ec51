"""Pictures, and HTML pages that work offline."""

from ddsp_dereverb.report.pages import before_after_picture, calibration_report, dereverb_report

__all__ = ["before_after_picture", "calibration_report", "dereverb_report"]
