"""A former path."""

from ddsp_dereverb.dereverb.mixdown import *  # noqa: F403
