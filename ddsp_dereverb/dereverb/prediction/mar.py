"""A former path."""

from ddsp_dereverb.dereverb.prediction import *  # noqa: F403
