"""The product's modules with the shipped parameters filled in."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from ddsp_dereverb.blind_t60.estimator import T60Estimator
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.live import LiveChain
from ddsp_dereverb.dereverb.prediction import MAR
from ddsp_dereverb.dereverb.restoring import RestoringChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.errors import FileError, InputError, bad_setting, warn
from ddsp_dereverb.io.saved import load_weights
from ddsp_dereverb.methods import METHODS, NEED_A_ROOM
from ddsp_dereverb.networks.decay_time import DecayTimeNetwork
from ddsp_dereverb.networks.live import LiveNetwork
from ddsp_dereverb.networks.masking import MaskNetwork, Separation
from ddsp_dereverb.networks.music import MusicNetwork
from ddsp_dereverb.networks.restoration import RestorationNetwork
from ddsp_dereverb.resources import MODELS, weights_path

__all__ = [
    "BlindT60",
    "Dereverb",
    "LiveDereverb",
    "Separator",
    "default_chain",
    "load_shipped",
    "weights_path",
]

_RESTORING = (RestoringChain, RestorationNetwork, MusicNetwork, MaskNetwork)
# The weights that each method takes.
TAKES: dict[str, tuple[type, ...]] = {
    "auto": (*_RESTORING, DecayedDeconvolution),
    "inverse": (DecayedDeconvolution,),
    "cepstral": (DecayedDeconvolution,),
    "mar": (MAR,),
    "neural": _RESTORING,
    "live": (LiveNetwork,),
    "quick": (MaskNetwork,),
    "own": (nn.Module,),
}


def load_shipped(name: str) -> Any:
    """Frozen, so that using a model builds no graph. `requires_grad_()` opens it for tuning."""
    if name not in MODELS:
        cause = "is not a shipped model"
        raise FileError(name, "no_such_model", cause, f"choose from {', '.join(MODELS)}")
    return load_weights(weights_path(name)).requires_grad_(False)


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
                cause = f"holds no {kind.__name__}"
                raise FileError(path, "wrong_weights", cause, "give the weights of one")
            setattr(chain, name, part)
    return chain.learn(learn)


def method_for(tuned: nn.Module, method: str, has_room: bool) -> str:
    """Weights that the default cannot use, such as a tuned `MAR`, choose their own method."""
    if not isinstance(tuned, nn.Module):
        cause = f"the weights are a {type(tuned).__name__}, and not a module"
        raise InputError("wrong_weights", cause, "open a file with load_weights")
    homes = [name for name, kinds in TAKES.items() if isinstance(tuned, kinds)]
    is_ours = any(each.__module__.startswith("ddsp_dereverb.") for each in type(tuned).__mro__)
    if is_ours and method != "own":  # which takes any module, but is not made for one of ours
        homes.remove("own")
    if method in homes:
        return method
    if homes and homes[0] != "auto":
        if method == "auto" and not has_room:
            return homes[0]
        cause = f"these weights run alone, as the {homes[0]} method"
        raise InputError("runs_alone", cause, "leave out `method` and `room`")
    choice = f", or use the {' or the '.join(homes)} method" if homes else ""
    cause = f"the {method} method cannot use these weights"
    raise InputError("wrong_weights", cause, f"leave them out{choice}")


def parts_of(method: str, tuned: Any) -> dict[str, Any]:
    """The children of a `Chain`: `tuned` in its place, and the shipped weights around it."""
    if method == "own" and tuned is None:
        cause = "the own method needs a network or a module"
        raise InputError("needs_weights", cause, "give it as `tuned`")
    if method in ("own", "mar"):
        return {"prediction": MAR().requires_grad_(False) if tuned is None else tuned}
    shipped, response = METHODS[method].shipped, "cepstral" if method == "cepstral" else "complex"
    if tuned is None:
        tuned = load_shipped(shipped) if shipped else DecayedDeconvolution(response, learn=())
    if isinstance(tuned, DecayedDeconvolution) and tuned.response != response:
        fitting = "cepstral" if tuned.response == "cepstral" else "inverse"
        cause = f"the weights are for a {tuned.response} response"
        raise InputError("wrong_weights", cause, f"use the {fitting} method")
    if isinstance(tuned, MaskNetwork) and (tuned.target, tuned.channels) != ("dry", 1):
        cause = "the weights are not of a mono dereverberator"
        raise InputError("not_a_dereverberator", cause, "give them to `Separator`")
    if method in NEED_A_ROOM:
        return {"linear": tuned}
    if isinstance(tuned, MaskNetwork | LiveNetwork):
        return {"network": tuned, "restoring": default_chain() if method == "auto" else None}
    chain = tuned if isinstance(tuned, RestoringChain) else default_chain()
    if isinstance(tuned, DecayedDeconvolution):
        chain.inverse.linear = tuned
    elif tuned is not chain:
        setattr(chain, "music" if isinstance(tuned, MusicNetwork) else "network", tuned)
    return {"restoring": chain}


class Dereverb(Chain):
    """Takes the room out of `(..., channel, time)` audio: `dry = Dereverb(room)(audio, rate)`.

    Args:
        room: A profile of the room, a list with one per item of a batch, or None to work blind.
        method: `auto`, which is the default, `quick`, `inverse`, `cepstral`, `mar`, `neural`,
            `live` or `own`.
        mix: 1 is fully cleaned, and 0 is as recorded.
        tuned: A `RestoringChain`, or one of its networks, to use in place of the shipped one. A
            `MaskNetwork` follows the default's inverse and prediction, and a `DecayedDeconvolution`
            gives that inverse its curves.
            A `MAR`, or any module of your own that takes `(audio, rate)`, runs alone.
        noise_reduction, reverb_reduction: How far each is lowered, in dB; 0 leaves it as it is. By
            default the noise is lowered by 30 dB, and the reverberation as far as it can be.
        music: `keep` or `lower` each piece of music for its whole run. By default, or with `auto`,
            a piece is kept if it stands alone somewhere, and otherwise lowered like noise. Other
            loud sounds that stand alone, such as applause, are kept unless this is `lower`.
        keep: `(from, to)` seconds of stretches that pass untouched, with any method.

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
        music: str | None = None,
        keep: Sequence[tuple[float, float]] = (),
    ) -> None:
        if method not in METHODS:
            raise bad_setting(f"there is no method {method!r}", f"choose from {', '.join(METHODS)}")
        if tuned is not None:
            method = method_for(tuned, method, has_room=room is not None)
        if room is None and method == "auto" and isinstance(tuned, DecayedDeconvolution):
            cause = "tuned decay and epsilon need a profile to invert"
            raise InputError("needs_room", cause, "give one as `room`")
        super().__init__(
            room,
            method,
            mix,
            **parts_of(method, tuned),
            noise_reduction=noise_reduction,
            reverb_reduction=reverb_reduction,
            music=music,
            keep=keep,
        )
        if room is not None and not self.uses_room:
            cause = f"the {method} method cleans without the room profile"
            warn("unused", cause, "leave that out, or use the default")


class LiveDereverb(LiveChain):
    """Takes the room and the noise out of sound while it arrives, at most 40 ms late.

    `audio, state = live.step(chunk, state)` takes whole hops, `Stream(live)` takes chunks of any
    size, and `live(audio)` a whole clip. All give the same sound.

    Args:
        network: A tuned one, in place of the shipped one.
        noise_reduction, reverb_reduction: As for `Dereverb`. These attributes may be set between
            any two chunks, and then fade to their new values within a hop.
        makeup: Give the voice back the level that it had with its room, by a slow gain.

    Example:
        >>> live = LiveDereverb(16_000)
        >>> audio, state = live.step(0.1 * torch.randn(1, live.hop))
        >>> audio.shape, live.latency
        (torch.Size([1, 256]), 0.04)
    """

    def __init__(
        self,
        rate: int,
        network: LiveNetwork | None = None,
        *,
        noise_reduction: float | None = None,
        reverb_reduction: float | None = None,
        makeup: bool = True,
    ) -> None:
        reductions = {"noise_reduction": noise_reduction, "reverb_reduction": reverb_reduction}
        super().__init__(rate, network or load_shipped("live"), makeup=makeup, **reductions)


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
        network: One of your own for `auto`, in place of the shipped one.

    Example:
        >>> BlindT60()(torch.randn(1, 40_000), 8000).reason()
        'the sound is steady, so no decay can be heard; give speech or drums'
    """

    def __init__(self, method: str = "auto", network: DecayTimeNetwork | None = None) -> None:
        if network is None and method == "auto":
            network = load_shipped("t60")
        super().__init__(method, network, load_shipped("default").music)
        self.requires_grad_(False)
