"""`quick`: the small network alone."""

from ddsp_dereverb.dereverb.methods.neural import NeuralMethod


class QuickMethod(NeuralMethod):
    name = "quick"
    restores = False
