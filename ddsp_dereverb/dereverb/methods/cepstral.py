"""`cepstral`: Ciba's method as published, which divides by a zero-phase response."""

from ddsp_dereverb.dereverb.methods.inverse import InverseMethod


class CepstralMethod(InverseMethod):
    name = "cepstral"
    response = "cepstral"
    shipped_linear = None
