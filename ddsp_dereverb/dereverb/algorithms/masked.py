"""The chain that mask networks were trained in, and such a network alone."""

from torch import Tensor

from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.algorithms.inverse import check_response
from ddsp_dereverb.dereverb.blind.guided import GuidedPrediction, apply_network
from ddsp_dereverb.dereverb.blind.tail import TailSuppression
from ddsp_dereverb.dereverb.calibrated.fit import FITS_ALL_FOR_MASKS, told_of_fit
from ddsp_dereverb.dereverb.calibrated.sparsity import SPARSITY_STFT
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.masked.fit import fitting_share
from ddsp_dereverb.dereverb.masked.inverse import CalibratedInverse, blend
from ddsp_dereverb.dereverb.prediction.mar import MAR
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dereverb.tidy import tidied
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.lengths import (
    Lengths,
    if_padded,
)
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.networks.masking import MaskNetwork

# A profile that does not span this band leaves some of a voice to prediction.
VOICE_HZ = (120, 7000)


def checked(network: MaskNetwork) -> MaskNetwork:
    if (network.target, network.channels) != ("dry", 1):
        cause = "the weights are not of a mono dereverberator"
        raise InputError(Message("not_a_dereverberator", cause, "give them to `Separator`"))
    return network


class Masked(Algorithm):
    """The calibrated inverse where a profile fits, prediction elsewhere, and then the mask.

    The one network both guides the prediction and gives the mask. With none, it is all DSP.
    """

    name = "masked"
    title = "the simpler chain of the mask networks, and not in the default"

    def __init__(
        self, network: MaskNetwork | None = None, linear: DecayedDeconvolution | None = None
    ) -> None:
        super().__init__()
        check_response(linear, self.response)
        self.inverse = CalibratedInverse(linear)
        self.prediction = GuidedPrediction(checked(network)) if network else MAR()
        self.tail = TailSuppression()

    @property
    def network(self) -> MaskNetwork | None:
        return getattr(self.prediction, "network", None)

    def forward(
        self, audio: Tensor, rate: int, room: Room | None, lengths: Lengths = None
    ) -> Cleaned:
        if room and lengths is not None:
            return self.one_by_one(audio, rate, [room] * len(audio), lengths)
        tidy = tidied(audio, rate)
        if room:
            result = self.with_profile(tidy.audio, rate, room)
        else:
            label = "mar" if not self.network else "mar+neural" if audio.shape[1] > 1 else "blind"
            result = Cleaned.by(label, self.blind(tidy.audio, rate, room, lengths))
        if self.network:
            result.audio = apply_network(self.network, result.audio, rate, lengths=lengths)
        result.audio = result.audio * tidy.gain_back
        return result

    def blind(self, audio: Tensor, rate: int, room: Room | None, lengths: Lengths = None) -> Tensor:
        """What comes before the network when no response can be inverted."""
        predicted: Tensor = self.prediction(audio, rate, **if_padded(lengths))
        if self.network is None and room and room.band_t60:
            predicted = self.tail(predicted, rate, room.band_t60)
        return predicted

    def with_profile(self, audio: Tensor, rate: int, room: Room) -> Cleaned:
        """The calibrated inverse where the profile fits, and `blind` in the rest."""
        calibration = room.calibration(self.response, rate, audio)
        rows = audio.reshape(-1, room.channels, audio.shape[-1])
        dry, weights = self.inverse(rows, calibration, rate)
        fit, audible = fitting_share(audio, weights, rate)
        low, high = calibration.band_hz or room.band_hz
        weights = weights * band_weight(SPARSITY_STFT.frequencies(rate, audio), low, high)[:, None]
        narrow = low > VOICE_HZ[0] or high < min(0.4 * rate, VOICE_HZ[1])
        other, wanting = audio.clone(), (fit < FITS_ALL_FOR_MASKS) | narrow
        if wanting.any():
            other[wanting] = self.blind(audio[wanting], rate, room)
        blended = blend(dry, other.view_as(rows), weights, rate).view_as(audio)
        return told_of_fit(blended, fit, audible)

    def reported_linear(self) -> DecayedDeconvolution:
        return self.inverse.linear


class MaskAlone(Algorithm):
    name, label = "mask alone", "neural"

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        self.network = checked(network)

    def forward(
        self, audio: Tensor, rate: int, room: Room | None, lengths: Lengths = None
    ) -> Cleaned:
        tidy = tidied(audio, rate)
        dry = apply_network(self.network, tidy.audio, rate, lengths=lengths)
        return Cleaned.by(self.label, dry * tidy.gain_back)


class Quick(MaskAlone):
    label = "quick"
