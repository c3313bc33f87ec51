"""The values of `--method`: a module for each, and the table that picks one."""

from ddsp_dereverb.dereverb.methods.auto import AutoMethod
from ddsp_dereverb.dereverb.methods.base import Method
from ddsp_dereverb.dereverb.methods.cepstral import CepstralMethod
from ddsp_dereverb.dereverb.methods.inverse import InverseMethod
from ddsp_dereverb.dereverb.methods.mar import MARMethod
from ddsp_dereverb.dereverb.methods.neural import NeuralMethod
from ddsp_dereverb.dereverb.methods.own import OwnMethod
from ddsp_dereverb.dereverb.methods.quick import QuickMethod
from ddsp_dereverb.errors import InputError

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        AutoMethod(),
        InverseMethod(),
        CepstralMethod(),
        MARMethod(),
        NeuralMethod(),
        OwnMethod(),
        QuickMethod(),
    )
}


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"there is no method {name!r}; choose from {', '.join(METHODS)}")
    return METHODS[name]
