"""The product's modules with the shipped parameters filled in."""

from pathlib import Path
from typing import Any

from torch import nn

from ddsp_dereverb.blind_t60.estimator import T60Estimator
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.methods import find_method
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io.saved.weights import load_weights
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.separation import Separation
from ddsp_dereverb.resources import shipped


def weights_path(name: str | Path) -> Path:
    """The file of a shipped model with this name, or else `name` as a path."""
    ours = {path.stem: path for path in shipped("models").glob("*.safetensors")}
    return ours.get(str(name), Path(name))


def load_shipped(name: str) -> Any:
    """Frozen, so that using a model builds no graph. `requires_grad_()` opens it for tuning."""
    return load_weights(shipped("models") / f"{name}.safetensors").requires_grad_(False)


def method_alone(tuned: nn.Module | None, method: str, room: Room | None) -> str | None:
    """`mar` for a tuned `MAR` and `own` for a user's module, which each run by themselves."""
    classes = type(tuned).__mro__
    foreign = tuned is not None and not any(
        c.__module__.startswith("ddsp_dereverb.") for c in classes
    )
    alone = "own" if foreign or method == "own" else "mar" if isinstance(tuned, MAR) else None
    if alone and tuned is None:
        raise InputError("the own method runs a module of yours; give its --weights")
    if alone and (method not in ("auto", alone) or (room and method == "auto")):
        raise InputError(
            f"these weights run alone, as the {alone} method; leave out --method and --room"
        )
    return alone


class Dereverb(Chain):
    """Takes the room out of `(..., channel, time)` audio: `dry = Dereverb(room)(audio, rate)`.

    Args:
        room: A profile of the room, or None to work blind.
        method: `auto`, `inverse`, `cepstral`, `mar` or `neural`.
        mix: 1 is fully cleaned, and 0 is as recorded.
        tuned: A `DecayedDeconvolution` or a `MaskNetwork` to use in place of the shipped one.
            A `MAR`, or any module of your own that takes `(audio, rate)`, runs alone.

    Example:
        >>> Dereverb()(0.1 * torch.randn(2, 16_000), 16_000).shape
        torch.Size([2, 16000])
    """

    def __init__(
        self,
        room: Room | None = None,
        method: str = "auto",
        mix: float = 1.0,
        tuned: nn.Module | None = None,
    ) -> None:
        if alone := method_alone(tuned, method, room):
            super().__init__(room, alone, mix)
            self.requires_grad_(False).prediction = tuned  # type: ignore[assignment]
            return
        linear = tuned if isinstance(tuned, DecayedDeconvolution) else None
        network = tuned if isinstance(tuned, MaskNetwork) else None
        chosen = find_method(method)
        if tuned is not None and linear is None and not (network and chosen.shipped_network):
            raise InputError(f"the {method} method cannot use these weights; leave them out")
        if network is None and chosen.shipped_network:
            network = load_shipped(chosen.shipped_network)
        if linear is None and room is not None and chosen.shipped_linear:
            linear = load_shipped(chosen.shipped_linear)
        super().__init__(room, method, mix, linear, network)
        for stage in self.children():
            if stage is not tuned and tuned not in list(stage.modules()):
                stage.requires_grad_(False)


class Separator(Separation):
    """`dialogue, background = Separator()(audio, rate)`, with the shipped network by default.

    Each has the shape of the `(..., channel, time)` audio.

    Example:
        >>> audio = 0.1 * torch.randn(2, 16_000)
        >>> dialogue, background = Separator()(audio, 16_000)
        >>> torch.allclose(dialogue + background, audio, atol=1e-6)
        True
    """

    def __init__(self, network: MaskNetwork | None = None) -> None:
        super().__init__(network or load_shipped("dialogue"))


class BlindT60(T60Estimator):
    """`BlindT60()(audio, rate).t60` is the reverberation time of the room a recording was made in.

    It maps `(..., channel, time)` audio to a `T60Estimate` in seconds.

    Args:
        method: `auto` (a network), or Pérez-López's `mar`, `baseline` or `oracle`.

    Example:
        >>> BlindT60()(torch.randn(1, 40_000), 8000).reason()
        'the sound is steady, so no decay can be heard; give speech or drums'
    """

    def __init__(self, method: str = "auto") -> None:
        super().__init__(method, load_shipped("t60") if method == "auto" else None, Separator())
        self.requires_grad_(False)
