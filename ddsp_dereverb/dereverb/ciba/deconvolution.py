"""A former path."""

from ddsp_dereverb.dereverb.deconvolution import *  # noqa: F403
