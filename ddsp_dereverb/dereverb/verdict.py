"""A former path."""

from ddsp_dereverb.dereverb.room import *  # noqa: F403
