"""Calls that a researcher may well make: each works, or gets one plain message."""

import math

import pytest
import torch
from support.decays import noise
from support.rooms import RATE, profile, record, sweep, taps

import ddsp_dereverb as toolkit
from ddsp_dereverb import MAR, Dereverb, InputError, RestorationNetwork, TailSuppression

PAIR = 0.1 * noise(2, RATE // 2)
MONO, THREE = PAIR[:1], noise(3, 900)


def restoration():
    return RestorationNetwork(16, 1, 8, 12)


def inverted_by(room):
    return toolkit.GradedInverse()(MONO[None], room, RATE)


REFUSED = {
    "bad_rate": [
        lambda: restoration()(MONO, 4000),
        lambda: toolkit.MaskNetwork(width=16)(PAIR, 4000),
        lambda: toolkit.DecayTimeNetwork(16)(MONO, 4000),
        lambda: toolkit.LiveNetwork(16, 1, 8, 12)(MONO, 4000),
        lambda: Dereverb(method="mar")(MONO, torch.tensor([RATE])),
    ],
    "bad_shape": [
        lambda: restoration()(MONO[:, :0], RATE),
        lambda: MAR()(MONO[:, :0], RATE),
        lambda: toolkit.SpectralDivision()(MONO[:, :0], MONO, RATE),
        lambda: Dereverb(method="mar")(MONO[None][:0], RATE),
        lambda: toolkit.STFT()(MONO[:0], RATE),
        lambda: restoration()(MONO, RATE, MONO[:, :100]),
        lambda: MAR()(MONO, RATE, MONO[:, :100]),
        lambda: toolkit.SpectralDivision()(PAIR, THREE, RATE),
        lambda: toolkit.DecayMatrix()(PAIR, torch.ones(3, 171), RATE),
        lambda: toolkit.CepstralResponse()(PAIR, THREE, RATE),
        lambda: toolkit.DecayedDeconvolution()(PAIR, RATE, PAIR, THREE),
        lambda: toolkit.InverseSTFT()(toolkit.STFT()(MONO, RATE), RATE, RATE),
        lambda: toolkit.Room.from_sweep(MONO.numpy(), MONO.numpy(), RATE),
    ],
    "wrong_kind": [
        lambda: inverted_by(profile()),
        lambda: inverted_by(profile().calibration("complex", 2 * RATE, MONO)),
    ],
    "bad_setting": [
        lambda: profile().calibration("Complex", RATE, MONO),
        lambda: TailSuppression()(MONO, RATE, {}),
        lambda: TailSuppression(floor_db=14),
        lambda: toolkit.BinT60(-30),
        lambda: toolkit.OnlineMAR(RATE, memory=0),
        lambda: toolkit.DecayedDeconvolution(frame=0),
        lambda: toolkit.LinearChirp(periods=0),
    ],
}


@pytest.mark.parametrize(("code", "call"), [(x, each) for x in REFUSED for each in REFUSED[x]])
def test_what_cannot_be_meant_is_refused(code, call):
    with pytest.raises(InputError) as caught:
        call()
    assert caught.value.code == code


def test_an_empty_clip_passes_like_any_short_one():
    assert Dereverb(method="mar")(PAIR[:, :0], RATE).shape == (2, 0)


def test_a_whole_float_serves_as_a_rate():
    model = Dereverb()
    assert torch.equal(model(MONO, 16e3), model(MONO, 16_000))
    response = profile().response
    rooms = [toolkit.Room.from_response(response, rate) for rate in (RATE, float(RATE))]
    assert rooms[0].t60 == rooms[1].t60 and type(rooms[1].rate) is int
    estimates = [toolkit.BlindT60()(MONO, rate).t60 for rate in (RATE, float(RATE))]
    torch.testing.assert_close(*estimates, equal_nan=True)


def test_a_curve_takes_whole_hertz():
    found = toolkit.Curve([1.0, 4.0], [100, 400])(torch.tensor([200]))
    assert found.item() == pytest.approx(2)


def test_decay_times_may_come_in_any_order_and_with_gaps():
    found = TailSuppression()(MONO, RATE, {2000: 0.3, 500: 1.0, 250: math.nan})
    assert torch.equal(found, TailSuppression()(MONO, RATE, {500: 1.0, 2000: 0.3}))


def test_a_band_from_zero_and_a_ratio_of_zero_give_numbers():
    assert toolkit.SpectralDivision()(MONO, THREE[:1], RATE, 0, (0, 4000)).isfinite().all()
    assert toolkit.DecayMatrix()(MONO, toolkit.BinT60()(0 * MONO, RATE), RATE).isfinite().all()


def test_a_room_is_measured_from_half_precision():
    room = toolkit.Room.from_sweep(record(sweep(), taps(), 60).half(), sweep().half(), RATE)
    assert room.t60 == pytest.approx(profile().t60, rel=0.01)


def test_torch_func_takes_the_whole_state_and_gives_autograds_gradient():
    model, audio = Dereverb(), MONO.clone().requires_grad_()

    def loss(sound):
        dry = torch.func.functional_call(model, model.state_dict(), (sound, RATE), strict=True)
        return dry.square().sum()

    (expected,) = torch.autograd.grad(loss(audio), audio)
    assert (torch.func.grad(loss)(MONO) - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("method", ["auto", "live"])
def test_every_part_of_a_network_is_called(method):
    model, seen = Dereverb(method=method), set()
    chain = model.restoring
    networks = [chain.network, chain.music] if chain else [model.network]
    parts = {x for each in networks for x in each.modules() if type(x) is not torch.nn.ModuleList}
    for part in parts:
        part.register_forward_hook(lambda module, *_: seen.add(module))
    model(MONO, RATE)
    assert seen == parts
