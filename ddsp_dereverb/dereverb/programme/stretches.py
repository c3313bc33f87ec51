"""A former path."""

from ddsp_dereverb.dereverb.programme.plan import *  # noqa: F403
