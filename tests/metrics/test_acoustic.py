import math

import pytest
import torch
from support.decays import noise

from ddsp_dereverb import ParametricRoom
from ddsp_dereverb.metrics import C50Loss, EnergyDecayLoss, T60Loss, energy_decay
from ddsp_dereverb.metrics.acoustic import STEP, clarity, decay_time

LOSSES = pytest.mark.parametrize("loss", [EnergyDecayLoss(), T60Loss(), C50Loss()], ids=repr)


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_a_decaying_tone_has_its_textbook_values_whatever_its_delay_and_level(rate):
    time = torch.arange(rate) / rate
    taps = torch.cos(2 * math.pi * 2000 * time) * 10 ** (-3 * time / 0.6)
    (curve,) = energy_decay(1e-9 * torch.nn.functional.pad(taps, (rate // 7, 0)), rate, [2000])
    assert float(curve[round(0.3 / STEP)]) == pytest.approx(-30, abs=0.1)
    assert float(decay_time(curve)) == pytest.approx(0.6, rel=0.005)
    assert float(clarity(curve)) == pytest.approx(10 * math.log10(10**0.5 - 1), abs=0.1)


@LOSSES
@pytest.mark.parametrize("estimate", ["noise", "silence", "pulse"])
def test_anything_has_a_finite_gradient(loss, estimate):
    sounds = {"noise": noise(1, 4000), "silence": torch.zeros(1, 4000), "pulse": torch.eye(1, 90)}
    for target in sounds.values():
        taps = sounds[estimate].clone().requires_grad_()
        (value := loss(taps, target, 8000)).backward()
        assert value.isfinite() and taps.grad.isfinite().all()


@LOSSES
def test_the_gradient_leads_towards_the_target(loss):
    room = ParametricRoom(seconds=1.2)
    target = room.response(8000, seed=1, t60=0.6).detach()
    for start in (0.3, 1.0):
        t60 = torch.tensor(start, requires_grad=True)
        loss(room.response(8000, t60=t60), target, 8000).backward()
        assert t60.grad * (start - 0.6) > 0
