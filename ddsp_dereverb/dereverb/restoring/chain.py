"""A former path."""

from ddsp_dereverb.dereverb.restoring import *  # noqa: F403
