"""A differentiable toolkit for rooms: take them out of recordings, measure them, and learn them.

room = Room.from_sweep(recorded, played, rate)
dry = Dereverb(room)(audio, rate)
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddsp_dereverb.acoustics import *  # noqa: F403
    from ddsp_dereverb.dereverb import *  # noqa: F403
    from ddsp_dereverb.dsp import *  # noqa: F403
    from ddsp_dereverb.errors import InputError as InputError
    from ddsp_dereverb.networks import *  # noqa: F403
    from ddsp_dereverb.pretrained import *  # noqa: F403
    from ddsp_dereverb.simulation import ParametricRoom as ParametricRoom
    from ddsp_dereverb.streams import Stream as Stream
    from ddsp_dereverb.training.mixer import SceneMixer as SceneMixer

# These libraries report to their makers unless told otherwise before they are imported. The last
# switch keeps transformers from sending a recogniser's name to a public conversion service.
for _switch in (
    "ORT_DISABLE_TELEMETRY",
    "HF_HUB_DISABLE_TELEMETRY",
    "DISABLE_SAFETENSORS_CONVERSION",
):
    os.environ.setdefault(_switch, "1")

# Imported on first use, so that the command line's help does not wait for torch.
_NAMES = {
    "pretrained": ("Dereverb", "LiveDereverb", "Separator", "BlindT60", "default_chain"),
    "dereverb": (
        *("Room", "RestoringChain", "GradedInverse", "GatedPrediction"),
        *("DecayedDeconvolution", "BinT60", "DecayMatrix", "OverallDecay", "SpectralDivision"),
        *("MAR", "OnlineMAR", "TailSuppression"),
    ),
    "networks": (
        *("RestorationNetwork", "MusicNetwork", "LiveNetwork", "MaskNetwork", "DecayTimeNetwork"),
    ),
    "acoustics": ("ComplexResponse", "FreeDecayT60", "analyze_response"),
    "dsp": ("STFT", "InverseSTFT", "LinearChirp", "ExponentialSweep", "CepstralResponse", "Curve"),
    "simulation": ("ParametricRoom",),
    "training.mixer": ("SceneMixer",),
    "streams": ("Stream",),
    "errors": ("InputError",),
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
