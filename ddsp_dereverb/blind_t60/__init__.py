"""Reverberation time from an ordinary recording, with no sweep."""

from ddsp_dereverb.blind_t60.estimator import T60Estimate

__all__ = ["T60Estimate"]
