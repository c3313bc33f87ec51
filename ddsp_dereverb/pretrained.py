"""The product's modules with the shipped parameters filled in."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from ddsp_dereverb.blind_t60.estimator import T60Estimator
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.methods import find_method
from ddsp_dereverb.dereverb.methods.base import Method
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dereverb.restoring.chain import RestoringChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.io import AudioWarning
from ddsp_dereverb.io.saved.weights import load_weights
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration.network import RestorationNetwork
from ddsp_dereverb.networks.separation import Separation
from ddsp_dereverb.resources import shipped

__all__ = ["BlindT60", "Dereverb", "Separator", "default_chain", "load_shipped", "weights_path"]


def weights_path(name: str | Path) -> Path:
    """The file of a shipped model with this name, or else `name` as a path."""
    ours = {path.stem: path for path in shipped("models").glob("*.safetensors")}
    return ours.get(str(name), Path(name))


def load_shipped(name: str) -> Any:
    """Frozen, so that using a model builds no graph. `requires_grad_()` opens it for tuning."""
    return load_weights(shipped("models") / f"{name}.safetensors").requires_grad_(False)


def method_alone(tuned: nn.Module | None, method: str, has_room: bool) -> str | None:
    """`mar` for a tuned `MAR` and `own` for a user's module, which each run by themselves."""
    classes = type(tuned).__mro__
    foreign = tuned is not None and not any(
        c.__module__.startswith("ddsp_dereverb.") for c in classes
    )
    alone = "own" if foreign or method == "own" else "mar" if isinstance(tuned, MAR) else None
    if alone and tuned is None:
        raise InputError("the own method runs a module of yours; give its --weights")
    if alone and (method not in ("auto", alone) or (has_room and method == "auto")):
        raise InputError(
            f"these weights run alone, as the {alone} method; leave out --method and --room"
        )
    return alone


def default_chain(
    learn: Sequence[str] = (), network: str | None = None, music: str | None = None
) -> RestoringChain:
    """The shipped default, with the parts named in `learn` open to gradients.

    `network` and `music` are weights files to put in place of its own networks.
    """
    chain: RestoringChain = load_shipped("default")
    for name, path in {"network": network, "music": music}.items():
        if path is not None:
            part, kind = load_weights(weights_path(path)), type(getattr(chain, name))
            if not isinstance(part, kind):
                raise FileError(path, f"holds no {kind.__name__}; give the weights of one")
            setattr(chain, name, part)
    return chain.learn(learn)


def stages_for(
    method: Method, tuned: nn.Module | None, has_room: bool
) -> tuple[DecayedDeconvolution | None, MaskNetwork | RestoringChain | None]:
    """A method's linear stage and network: the `tuned` one, and the shipped ones around it."""
    if isinstance(tuned, DecayedDeconvolution):
        return tuned, load_shipped(method.shipped_network) if method.shipped_network else None
    if tuned is None and not method.shipped_network:
        name = method.shipped_linear if has_room else None
        return load_shipped(name) if name else None, None
    if method.shipped_network and isinstance(tuned, MaskNetwork | RestoringChain):
        return None, tuned
    if tuned is None and method.shipped_network and not method.restores:
        return None, load_shipped(method.shipped_network)
    if method.restores and isinstance(tuned, RestorationNetwork | MusicNetwork | None):
        chain = default_chain()
        if tuned is not None:
            setattr(chain, "music" if isinstance(tuned, MusicNetwork) else "network", tuned)
        return None, chain
    raise InputError(f"the {method.name} method cannot use these weights; leave them out")


class Dereverb(Chain):
    """Takes the room out of `(..., channel, time)` audio: `dry = Dereverb(room)(audio, rate)`.

    Args:
        room: A profile of the room, a list with one per item of a batch, or None to work blind.
        method: `auto`, `quick`, `inverse`, `cepstral`, `mar` or `neural`.
        mix: 1 is fully cleaned, and 0 is as recorded.
        tuned: A `RestoringChain`, or one of its networks, to use in place of the shipped one. A
            `MaskNetwork` or a `DecayedDeconvolution` runs in the chain that such weights are for.
            A `MAR`, or any module of your own that takes `(audio, rate)`, runs alone.
        noise_reduction, reverb_reduction: How far each is lowered, in dB; 0 leaves it as it is. By
            default the noise is lowered by 30 dB, and the reverberation as far as it can be.

    Example:
        >>> Dereverb()(0.1 * torch.randn(2, 16_000), 16_000).shape
        torch.Size([2, 16000])
    """

    def __init__(
        self,
        room: Room | Sequence[Room] | None = None,
        method: str = "auto",
        mix: float = 1.0,
        tuned: nn.Module | None = None,
        *,
        noise_reduction: float | None = None,
        reverb_reduction: float | None = None,
    ) -> None:
        reductions = {"noise_reduction": noise_reduction, "reverb_reduction": reverb_reduction}
        if alone := method_alone(tuned, method, room is not None):
            super().__init__(room, alone, mix, None, None, **reductions)
            self.requires_grad_(False).prediction = tuned  # type: ignore[assignment]
        else:
            linear, network = stages_for(find_method(method), tuned, has_room=room is not None)
            super().__init__(room, method, mix, linear, network, **reductions)
            own = set() if tuned is None else set(tuned.parameters())
            for parameter in set(self.parameters()) - own:
                parameter.requires_grad_(False)
        if room is not None and not self.uses_room:
            unused = f"the {self.method} method cleans without the room profile"
            warnings.warn(
                f"{unused}; leave that out, or use the default", AudioWarning, stacklevel=2
            )

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """A state with a `MaskNetwork` in it brings back the chain that it was made for."""
        if self.restoring and any(key.startswith("network.core.") for key in state_dict):
            like, self.restoring, self.calibrated = next(self.parameters()), None, None
            find_method(self.method).build(self, None, load_shipped("dereverb"))
            self.to(like).requires_grad_(False)
        return super().load_state_dict(state_dict, *args, **kwargs)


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
