"""A former path."""

from ddsp_dereverb.dsp.levels import *  # noqa: F403
