import pytest
import torch
from support.decays import noise
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.metrics import losses

NAMES = ("MAELoss", "SISDRLoss", "ErrorLevelLoss", "MultiResolutionSTFTLoss", "HearingLoss")
DRY, WET = (
    resample(resample(x, RATE, 6000), 6000, RATE)[None]
    for x in (voice(2), record(voice(2), taps()))
)


@pytest.mark.parametrize("name", NAMES)
def test_a_loss_grows_with_the_room_and_is_the_same_at_any_rate(name):
    loss = getattr(losses, name)()
    assert loss(DRY, DRY, RATE) < loss(DRY.lerp(WET, 0.1), DRY, RATE) < loss(WET, DRY, RATE)
    low, high = (
        loss(*(resample(x, RATE, rate) for x in (WET, DRY)), rate) for rate in (16_000, 48_000)
    )
    assert float(high) == pytest.approx(float(low), rel=0.05)


def test_known_values():
    target, error = noise(2, 1, 1, 100_000)
    assert float(losses.SISDRLoss()(3 * (target + 0.1 * error), target, RATE)) == pytest.approx(
        -20, abs=0.1
    )
    assert float(losses.MAELoss()(target + 0.25, target, RATE)) == pytest.approx(0.25)
    assert float(losses.LevelLoss()(torch.e * target, target, RATE)) == pytest.approx(4)
