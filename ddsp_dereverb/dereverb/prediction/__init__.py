"""Multichannel linear prediction, for clips and for live input."""
