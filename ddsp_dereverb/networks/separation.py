"""A former path."""

from ddsp_dereverb.networks.masking import *  # noqa: F403
