"""A former path."""

from ddsp_dereverb.dereverb.searches import *  # noqa: F403
