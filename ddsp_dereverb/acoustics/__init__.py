"""Measuring a room."""

from ddsp_dereverb.acoustics.parameters import RoomParameters, analyze_response

__all__ = ["RoomParameters", "analyze_response"]
