"""`auto`: the default. It runs the `RestoringChain`.

With a `MaskNetwork`, or with no network, it runs the chain that such weights were made for: the
calibrated inverse where a profile fits, prediction elsewhere, and then the network's mask.
"""

from torch import Tensor

from ddsp_dereverb.dereverb.blind.guided import GuidedPrediction, apply_network
from ddsp_dereverb.dereverb.calibrated.inverse import CalibratedInverse, blend
from ddsp_dereverb.dereverb.calibrated.sparsity import SPARSITY_STFT
from ddsp_dereverb.dereverb.calibrated.trust import fitting_share
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.methods import restoring
from ddsp_dereverb.dereverb.methods.base import Cleaned, Method, Stages, tidied
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.networks.masking import MaskNetwork

# Where a profile fits this share of the sound, prediction adds too little to be worth its time.
FITS_ALL = 0.97
# A profile that does not span this band leaves some of a voice to prediction.
VOICE_HZ = (120, 7000)


class AutoMethod(Method):
    name = "auto"
    uses_room = restores = True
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
        blind_name = "mar+neural" if audio.shape[1] > 1 else "blind"
        if stages.restoring:
            return restoring.restore(stages, audio, rate, blind_name, network_alone=False)
        audio, restore = tidied(audio, rate)
        if stages.calibrated:
            result = with_profile(stages, audio, rate)
        else:
            result = Cleaned.by(blind_name if stages.network else "mar", blind(stages, audio, rate))
        if isinstance(stages.network, MaskNetwork):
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
    calibration = stages.room.calibration("complex", rate, audio)
    if stages.restoring:
        found = stages.restoring.inverse(audio, calibration, rate)
        return restoring.told_of_fit(found.inverted, found.fit, found.audible)
    rows = audio.reshape(-1, stages.room.channels, audio.shape[-1])
    dry, weights = stages.calibrated(rows, calibration, rate)
    shares, audible = fitting_share(audio, weights, rate)
    low, high = calibration.band_hz or stages.room.band_hz
    weights = weights * band_weight(SPARSITY_STFT.frequencies(rate, audio), low, high)[:, None]
    narrow = low > VOICE_HZ[0] or high < min(0.4 * rate, VOICE_HZ[1])
    other, doubtful = audio.clone(), (shares < FITS_ALL) | narrow
    if doubtful.any():
        other[doubtful] = blind(stages, audio[doubtful], rate)
    blended = blend(dry, other.view_as(rows), weights, rate).view_as(audio)
    return restoring.told_of_fit(blended, shares, audible)
