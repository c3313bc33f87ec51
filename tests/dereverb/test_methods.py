"""Which parts run for a method and its weights, and that they form an ordinary module tree."""

import pytest
import torch
from support.rooms import RATE, closeness, distance, profile, record, taps, voice
from torch.func import functional_call

import ddsp_dereverb
from ddsp_dereverb import MAR, DecayedDeconvolution, Dereverb, InputError, default_chain
from ddsp_dereverb.methods import READY
from ddsp_dereverb.pretrained import load_shipped

DRY = voice(2)
TAKE = record(DRY, taps())


@pytest.mark.filterwarnings("ignore:.*cleans without the room profile")
@pytest.mark.parametrize("method", READY)
def test_the_state_is_the_tree_and_can_be_swapped_for_one_call(method):
    model = Dereverb(profile(), method)
    parameters = dict(model.named_parameters())
    assert parameters and parameters.keys() <= model.state_dict().keys()
    assert not any(each.requires_grad for each in parameters.values())
    usual = model(TAKE, RATE)
    shifted = {name: each + 0.02 for name, each in parameters.items()}
    assert not torch.equal(functional_call(model, shifted, (TAKE, RATE)), usual)
    assert torch.equal(functional_call(model, parameters, (TAKE, RATE)), usual)


def test_the_default_has_the_keys_of_its_chain_under_restoring():
    assert Dereverb().state_dict().keys() == default_chain().state_dict(prefix="restoring.").keys()


def test_hooks_see_each_part_of_the_default():
    model, seen = Dereverb(profile(channels=2)), set()
    for name, part in model.named_modules():
        part.register_forward_hook(lambda *_, name=name: seen.add(name))
    model(record(DRY, taps(spot=1, channels=2)), RATE)
    parts = ("inverse", "prediction", "prediction.network", "network", "network.trunk", "music")
    assert seen >= {"", "restoring", *(f"restoring.{part}" for part in parts)}


def test_every_top_level_name_is_there():
    assert all(getattr(ddsp_dereverb, name).__name__ == name for name in ddsp_dereverb.__all__)


def test_quick_is_the_small_network_alone():
    quick = Dereverb(method="quick").process(TAKE[None], RATE)
    alone = Dereverb(method="neural", tuned=load_shipped("dereverb")).process(TAKE[None], RATE)
    assert quick.methods == ["quick"] and quick.audio.equal(alone.audio)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_mask_network_gains_from_the_defaults_inverse_and_prediction(channels):
    take, mask = record(DRY, taps(channels=channels)), load_shipped("dereverb")
    alone, blind, known = (
        Dereverb(*call, tuned=mask)(take, RATE)[:1]
        for call in ((None, "quick"), (), (profile(channels=channels),))
    )
    assert distance(DRY, known) < min(distance(DRY, blind), distance(DRY, alone))
    # An array's prediction is made for the restoring network, and adds nothing before a mask.
    assert distance(DRY, blind) < distance(DRY, alone if channels == 1 else take[:1])


def test_tuned_curves_steer_the_defaults_inverse_and_go_on_learning():
    curves = DecayedDeconvolution()
    dry = Dereverb(profile(), tuned=curves)(TAKE, RATE)
    assert closeness(DRY, dry.detach()) > 15
    (dry - DRY).square().mean().backward()
    assert curves.division.epsilon.log_values.grad.any()


@pytest.mark.parametrize(
    ("code", "settings"),
    [
        ("bad_setting", {"method": "magic"}),
        ("bad_setting", {"room": []}),
        ("bad_setting", {"room": "studio.room"}),
        ("needs_room", {"method": "inverse"}),
        ("needs_room", {"tuned": DecayedDeconvolution()}),
        ("needs_weights", {"method": "own"}),
        ("no_reductions", {"method": "quick", "noise_reduction": 10}),
        ("runs_alone", {"method": "quick", "tuned": MAR()}),
        ("wrong_weights", {"method": "quick", "tuned": DecayedDeconvolution()}),
        ("wrong_weights", {"tuned": "weights.safetensors"}),
    ],
)
def test_what_a_method_cannot_honour_is_refused(code, settings):
    with pytest.raises(InputError) as refusal:
        Dereverb(**settings)
    assert refusal.value.code == code
