"""A former path."""

from ddsp_dereverb.dereverb.ciba import *  # noqa: F403
