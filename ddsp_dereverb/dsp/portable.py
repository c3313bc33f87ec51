"""A former path."""

from ddsp_dereverb.dsp.devices import *  # noqa: F403
