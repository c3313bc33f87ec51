import random

import pytest
import torch
from support.audio_files import refused
from support.rooms import RATE, closeness, profile, record, taps, voice

from ddsp_dereverb import Dereverb, InputError
from ddsp_dereverb.dereverb.restoring import LEARNABLE
from ddsp_dereverb.io.saved import load_weights, save_weights
from ddsp_dereverb.methods import Reductions
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.pretrained import default_chain
from ddsp_dereverb.simulation.mishaps import heard_moving
from ddsp_dereverb.simulation.sounds import synthetic_music

DRY = voice(3)
TAKE = record(DRY, taps())
PARTS = {
    "decay": "inverse.linear.decay_matrix.",
    "epsilon": "inverse.linear.division.",
    "mar_epsilon": "prediction.mono.",
    "network": "network.",
}


def level_db(audio):
    return float(20 * audio.std().log10())


def natural(take, **settings):
    return Dereverb(**settings).process(take[None], RATE)


@pytest.mark.parametrize("name", LEARNABLE)
def test_each_part_learns_alone(name):
    chain = default_chain([name])
    take = record(heard_moving(DRY, taps(), RATE, 0.03, 0.01, random.Random(0)), torch.ones(1, 1))
    response = None if name == "mar_epsilon" else profile().response[None]
    (chain(take[None], RATE, response) - DRY).abs().mean().backward()
    gradients = {key: p.grad for key, p in chain.named_parameters() if p.grad is not None}
    moved = [key for key, each in gradients.items() if each.any()]
    assert moved and all(key.startswith(PARTS[name]) for key in moved)
    assert all(each.isfinite().all() for each in gradients.values())


def test_prediction_that_is_skipped_has_a_gradient_of_zero():
    chain = default_chain(["mar_epsilon"])
    chain(TAKE[None], RATE, profile().response[None]).square().mean().backward()
    gradients = [each.grad for each in chain.parameters() if each.requires_grad]
    assert gradients and not any(each.any() for each in gradients)


def test_a_tuned_chain_saves_and_loads_as_one(tmp_path):
    chain = default_chain(["decay"])
    with torch.no_grad():
        chain.network.gains.bias -= 0.5
        chain.inverse.linear.division.epsilon.log_values += 3
        save_weights(chain, tmp_path / "chain.safetensors")
        loaded = load_weights(tmp_path / "chain.safetensors")
        found, tuned, shipped = (
            Dereverb(profile(), tuned=x)(TAKE, RATE) for x in (loaded, chain, None)
        )
    assert torch.equal(found, tuned) and si_sdr(shipped, found) < 40


@pytest.mark.parametrize("decibels", [0, 12])
def test_noise_is_lowered_as_far_as_asked(decibels):
    take = record(torch.nn.functional.pad(DRY, (0, 2 * RATE)), taps(), snr_db=15)
    cleaned, pause = natural(take, noise_reduction=decibels).audio[0], slice(-RATE - 800, -800)
    lowered = level_db(take[:, pause]) - level_db(cleaned[:, pause])
    assert lowered == pytest.approx(decibels, abs=2)


@pytest.mark.parametrize(("room", "noise"), [(0, 24), (6, 20), (None, 0), (None, 12)])
def test_hum_and_hiss_follow_their_own_control_whatever_the_rooms_is(room, noise):
    take = record(torch.nn.functional.pad(DRY, (2 * RATE, 0)), taps(), snr_db=25)
    seconds = torch.arange(take.shape[-1]) / RATE
    take = take + 0.2 * take.std() * sum(torch.sin(628 * n * seconds) / n for n in (1, 2, 3))
    cleaned = natural(take, reverb_reduction=room, noise_reduction=noise).audio[0]
    pause = slice(RATE // 4, 3 * RATE // 2)
    assert level_db(take[:, pause]) - level_db(cleaned[:, pause]) == pytest.approx(noise, abs=3)


def test_noise_alone_stays_lowered_beside_a_take_that_keeps_its_level():
    torch.manual_seed(0)
    batch = torch.stack([TAKE, TAKE.std() * torch.randn_like(TAKE)])
    speech, hiss = (level_db(each) - level_db(TAKE) for each in Dereverb()(batch, RATE))
    assert speech == pytest.approx(0, abs=1) and hiss < -25


def test_a_room_that_is_kept_still_rings_after_the_last_word():
    take = record(torch.nn.functional.pad(DRY[:, : 2 * RATE], (0, RATE)), taps(), snr_db=60)
    tail = slice(2 * RATE + RATE // 20, 2 * RATE + RATE // 4)
    kept, dried = (natural(take, reverb_reduction=x).audio[0, :, tail] for x in (0, None))
    assert level_db(kept) == pytest.approx(level_db(take[:, tail]), abs=1)
    assert level_db(dried) < level_db(kept) - 15


def test_with_nothing_lowered_the_take_comes_back():
    kept = natural(TAKE, noise_reduction=0, reverb_reduction=0).audio[0]
    torch.testing.assert_close(kept, TAKE - TAKE.mean(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("code", "settings"),
    [("no_reductions", {"method": "mar"}), ("bad_setting", {"noise_reduction": -1})],
)
def test_a_reduction_that_cannot_be_had_is_refused(code, settings):
    with refused(code, InputError):
        Dereverb(**{"noise_reduction": 6} | settings)


def test_opening_music_stays_and_the_speech_after_it_is_cleaned():
    music = 0.5 * synthetic_music(4, RATE, random.Random(3))[:1]
    result = natural(torch.cat([music, TAKE], -1))
    opening, speech = result.audio[0].split([4 * RATE, TAKE.shape[-1]], -1)
    assert si_sdr(music, opening) > 12 > si_sdr(TAKE, speech)
    assert result.music[0] == pytest.approx(4 / 7.5, abs=0.1)


def test_the_floor_of_a_long_pause_is_steady_and_low():
    take = record(torch.cat([DRY, torch.zeros(1, 12 * RATE), DRY], -1), taps(), snr_db=35)
    before, after = (x[0, 5 * RATE : 15 * RATE].view(5, -1) for x in (take, natural(take).audio[0]))
    lowered = 20 * (before.std(1) / after.std(1)).log10()
    assert lowered.min() > 20 and lowered.max() - lowered.min() < 6


def test_one_array_is_the_chain_without_its_decisions():
    chain, take = default_chain(), (TAKE - TAKE.mean())[None] / TAKE.abs().max()
    dry, voiced = chain.one_array(take, None, RATE, [True], Reductions())
    assert si_sdr(chain(take, RATE), dry) > 30 and 0.1 < voiced < 1


def test_a_voice_keeps_its_direction():
    pair = torch.cat([TAKE, -0.5 * TAKE.roll(2, -1)])
    left, right = natural(pair, method="neural").audio[0]
    assert si_sdr(-left.roll(2), right) > 15 and (left.roll(2) * right).sum() < 0
    assert level_db(right) - level_db(left) == pytest.approx(-6, abs=0.3)


@pytest.mark.parametrize("method", ["auto", "inverse"])
def test_each_item_may_have_its_own_room(method):
    takes, rooms = torch.stack([TAKE, record(DRY, taps(spot=1))]), [profile(), profile(1)]
    together = Dereverb(rooms, method)(takes, RATE)
    for take, room, found in zip(takes, rooms, together, strict=True):
        torch.testing.assert_close(found, Dereverb(room, method)(take, RATE))
        assert closeness(DRY, found) > closeness(DRY, take) + 8
    with refused("bad_shape", InputError):
        Dereverb(rooms, method)(TAKE, RATE)


def test_a_lapel_microphone_beside_a_room_microphone_is_cleaned_as_if_alone():
    lapel = record(DRY, torch.ones(1, 1))
    together = natural(torch.cat([TAKE, lapel])).audio[0]
    assert si_sdr(natural(lapel).audio[0], together[1:]) > 30
