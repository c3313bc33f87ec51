"""`auto`: the calibrated inverse where a profile fits, prediction elsewhere, then the network."""

from torch import Tensor

from ddsp_dereverb.dereverb.blind.guided import GuidedPrediction, apply_network
from ddsp_dereverb.dereverb.calibrated.inverse import CalibratedInverse, blend
from ddsp_dereverb.dereverb.calibrated.sparsity import SPARSITY_STFT
from ddsp_dereverb.dereverb.calibrated.trust import fitting_share
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.methods.base import Cleaned, Method, Stages, tidied
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.networks.masking import MaskNetwork

MISFIT = (
    "the room profile does not fit {}, so blind dereverberation was used there; "
    "for the best result, record the sweep from the talker's spot with the microphone unmoved"
)
# Shares of the sound that a profile fits. Above the first, prediction would add too little to be
# worth its time. The other two only decide what the user is told.
FITS_ALL, FITS_MOST, FITS_SOME = 0.97, 0.85, 0.1
# A profile that does not span this band leaves some of a voice to prediction.
VOICE_HZ = (120, 7000)


class AutoMethod(Method):
    name = "auto"
    uses_room = True
    shipped_network = "dereverb"

    def build(
        self, stages: Stages, linear: DecayedDeconvolution | None, network: MaskNetwork | None
    ) -> None:
        calibrated = CalibratedInverse(linear) if stages.room else None
        stages.calibrated = calibrated
        super().build(stages, calibrated.linear if calibrated else linear, network)
        if network:
            stages.prediction = GuidedPrediction(network)

    def clean(self, stages: Stages, audio: Tensor, rate: int) -> Cleaned:
        audio, restore = tidied(audio, rate)
        if stages.calibrated:
            result = with_profile(stages, audio, rate)
        else:
            with_network = "mar+neural" if audio.shape[1] > 1 else "blind"
            result = Cleaned.by(
                with_network if stages.network else "mar", blind(stages, audio, rate)
            )
        if stages.network:
            result.audio = apply_network(stages.network, result.audio, rate)
        result.audio = result.audio * restore
        return result


def blind(stages: Stages, audio: Tensor, rate: int) -> Tensor:
    """What comes before the network when no response can be inverted."""
    predicted: Tensor = stages.prediction(audio, rate)
    if stages.network is None and stages.room and stages.room.band_t60:
        predicted = stages.tail(predicted, rate, stages.room.band_t60)
    return predicted


def with_profile(stages: Stages, audio: Tensor, rate: int) -> Cleaned:
    """The calibrated inverse where it can be trusted, and `blind` in the rest."""
    assert stages.room is not None and stages.calibrated is not None
    rows = audio.reshape(-1, stages.room.channels, audio.shape[-1])
    calibration = stages.room.calibration("complex", rate, audio)
    dry, weights = stages.calibrated(rows, calibration, rate)
    shares, audible = fitting_share(audio, weights, rate)
    low, high = calibration.band_hz or stages.room.band_hz
    weights = weights * band_weight(SPARSITY_STFT.frequencies(rate, audio), low, high)[:, None]
    narrow = low > VOICE_HZ[0] or high < min(0.4 * rate, VOICE_HZ[1])
    other, doubtful = audio.clone(), (shares < FITS_ALL) | narrow
    if doubtful.any():
        other[doubtful] = blind(stages, audio[doubtful], rate)
    result = Cleaned(blend(dry, other.view_as(rows), weights, rate).view_as(audio), [], [])
    for share, sure in zip(shares.tolist(), audible.tolist(), strict=True):
        fitting = "calibrated" if share > FITS_MOST else "calibrated+blind"
        where = "parts of the recording" if share > FITS_SOME else "the recording"
        result.methods.append(fitting if share > FITS_SOME else "blind")
        result.warnings.append([MISFIT.format(where)] if sure and share <= FITS_MOST else [])
    return result
