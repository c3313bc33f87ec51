"""A former path."""

from ddsp_dereverb.networks.restoration import *  # noqa: F403
