"""What a method is: the stages that it may use, and what it hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor, nn

from ddsp_dereverb.dereverb.blind.tail import TailSuppression
from ddsp_dereverb.dereverb.calibrated.graded import GradedInverse
from ddsp_dereverb.dereverb.calibrated.inverse import CalibratedInverse
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dereverb.restoring.chain import Reductions, RestoringChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.declip import declip
from ddsp_dereverb.dsp.levels import peak_scale, remove_offset, sounding_samples
from ddsp_dereverb.networks.masking import MaskNetwork
from ddsp_dereverb.networks.restoration.network import RestorationNetwork


@dataclass
class Cleaned:
    """`(batch, channel, time)` audio at its natural level, and what was done to each item.

    `music` is the share of each that was left as music, and `wordless` says if it has neither
    that nor a voice. They are empty if the method does not look.
    """

    audio: Tensor
    methods: list[str]
    warnings: list[list[str]]
    music: list[float] = field(default_factory=list)
    wordless: list[bool] = field(default_factory=list)

    @classmethod
    def by(cls, method: str, audio: Tensor) -> "Cleaned":
        """All items by one method, with nothing to warn of."""
        return cls(audio, [method] * len(audio), [[] for _ in audio])


class Stages(nn.Module):
    """The room and the modules that a method works with. Their names are `state_dict` keys."""

    room: Room | None
    restoring: RestoringChain | None
    reductions: Reductions
    network: MaskNetwork | RestorationNetwork | None
    calibrated: CalibratedInverse | GradedInverse | None
    linear: DecayedDeconvolution
    prediction: nn.Module
    tail: TailSuppression


class Method(ABC):
    """One way to clean audio. It has no state: all parameters are in the `Stages`.

    Attributes:
        name: As in `--method`.
        uses_room, needs_room: Whether it reads a room profile, and whether it cannot do without.
        needs_network: Whether it cannot do without a network.
        response: Which of the room's responses it inverts, `complex` or `cepstral`.
        shipped_network, shipped_linear: The models that `Dereverb` gives it.
        restores: Whether it runs the `RestoringChain`, unless weights of another kind are given.
    """

    name: str
    uses_room = needs_room = needs_network = restores = False
    response = "complex"
    shipped_network: str | None = None
    shipped_linear: str | None = None

    def build(
        self, stages: Stages, linear: DecayedDeconvolution | None, network: MaskNetwork | None
    ) -> None:
        """Fill in `stages`, which has its room already, and None for `calibrated`."""
        stages.linear = linear or DecayedDeconvolution(self.response)
        stages.network, stages.tail, stages.prediction = network, TailSuppression(), MAR()

    @abstractmethod
    def clean(self, stages: Stages, audio: Tensor, rate: int) -> Cleaned:
        """Clean a `(batch, channel, time)` block, without restoring its level or mixing."""


def tidied(audio: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """Audio at a peak near 1, declipped and without offset; and the gain that takes it back.

    That gain is 0 in digital silence, which so stays silent.
    """
    sounding, scale = sounding_samples(audio), peak_scale(audio)
    return remove_offset(declip(audio / scale, rate), sounding), sounding * scale
