"""A former path."""

from ddsp_dereverb.dereverb.inverse import *  # noqa: F403
