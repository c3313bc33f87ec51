"""A former path."""

from ddsp_dereverb.networks.features import *  # noqa: F403
