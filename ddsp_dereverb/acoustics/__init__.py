"""Measuring a room."""

from ddsp_dereverb.acoustics.complex_response import ComplexResponse
from ddsp_dereverb.acoustics.free_decay import FreeDecayT60
from ddsp_dereverb.acoustics.parameters import RoomParameters, analyze_response
from ddsp_dereverb.acoustics.transmission import speech_transmission_index

__all__ = [
    "ComplexResponse",
    "FreeDecayT60",
    "RoomParameters",
    "analyze_response",
    "speech_transmission_index",
]
