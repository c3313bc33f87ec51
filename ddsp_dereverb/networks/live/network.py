"""A former path."""

from ddsp_dereverb.networks.live import *  # noqa: F403
