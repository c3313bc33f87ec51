import math

import pytest
import torch
from support.decays import noise
from support.scenes import RATE, hall, level_db, speech, spoken_in
from torch.nn.functional import pad

from ddsp_dereverb import InputError, ParametricRoom, analyze_response
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.lengths import stacked
from ddsp_dereverb.estimation import RoomFitLoss
from ddsp_dereverb.estimation.figures import estimate_room

MIDDLE = (500, 1000, 2000)


def octaves(taps, name, rate=RATE):
    found = analyze_response(taps.detach(), rate)
    return found.values[name][..., 0, [found.bands_hz.index(hz) for hz in MIDDLE]]


def drr(taps, rate=RATE):
    return analyze_response(taps.detach(), rate).broadband["drr"][..., 0]


def assert_sounds_like(room, taps, t20, c50, direct, rate=RATE):
    found = room.response(rate)
    torch.testing.assert_close(*(octaves(x, "t20", rate) for x in (found, taps)), rtol=t20, atol=0)
    torch.testing.assert_close(*(octaves(x, "c50", rate) for x in (found, taps)), rtol=0, atol=c50)
    torch.testing.assert_close(drr(found, rate), drr(taps, rate), rtol=0, atol=direct)


def decay(t60, direct, seed):
    """Plain noise, which knows nothing of the model."""
    time = torch.arange(8000) / 8000
    taps = 0.05 * noise(1, 8000, seed=seed) * 10 ** (-3 * time / t60) * (time > 0.004)
    return taps + direct * (time == 0)


def test_a_batch_of_responses_gives_their_t20_c50_drr_and_level_through_delay_and_noise():
    taps = torch.stack([decay(0.35, 1.0, 1), 1e-4 * decay(0.8, 0.5, 2)])
    recorded = pad(taps, (700, 4000))
    recorded = recorded + 1e-4 * taps.amax(-1, keepdim=True) * noise(*recorded.shape)
    with torch.inference_mode():
        rooms = ParametricRoom.from_response(recorded, 8000)
    assert_sounds_like(rooms, taps, 0.06, 1.0, 0.5, 8000)
    ratios = rooms.response(8000).norm(dim=-1) / taps.norm(dim=-1)
    assert ratios.flatten().tolist() == pytest.approx([1, 1], abs=0.08)
    # Fitted at 8 kHz, it has the same shapes as any other, and a shorter treble at 48.
    treble = rooms[1].curves(torch.tensor([4000.0, 16_000])).t60
    assert rooms.t60.shape == (2, 16) and treble[1] < 0.5 * treble[0]


def test_what_is_no_response_is_refused_by_its_place_in_the_batch():
    with pytest.raises(InputError) as caught:
        ParametricRoom.from_response(torch.stack([decay(0.3, 1, 0), noise(1, 8000)]), 8000)
    assert (caught.value.code, caught.value.message.where) == ("not_a_response", "item 1")


def test_a_padded_batch_of_pairs_gives_each_room_as_it_is_alone():
    taps = stacked([hall(0.4, 4), hall(0.9, -4)])
    takes = [spoken_in(taps[0]), 0.01 * spoken_in(taps[1])[:, : 5 * RATE]]
    dry, lengths = torch.stack([speech()] * 2), [take.shape[-1] for take in takes]
    rooms = ParametricRoom.from_speech(stacked(takes), RATE, dry, lengths=lengths)
    assert_sounds_like(rooms, taps, 0.15, 1.5, 1.5)
    alone = ParametricRoom.from_speech(takes[1], RATE, speech()[:, : 5 * RATE])
    torch.testing.assert_close(rooms[1].t60[3:12], alone.t60[3:12], rtol=0.05, atol=0)
    assert level_db(rooms[1](speech(), RATE)[:, : 5 * RATE]) == pytest.approx(
        level_db(takes[1]), abs=1.5
    )


def test_a_pair_may_start_at_any_time_and_the_take_may_go_on():
    take = torch.cat([spoken_in(hall(0.6)), spoken_in(hall(0.6)).flip(-1)], -1)
    room = ParametricRoom.from_speech(take, RATE, pad(speech(), (RATE + 123, 0)))
    assert_sounds_like(room, hall(0.6), 0.15, 1.5, 1.5)


def test_speech_alone_gives_the_room_and_its_noise_floor():
    taps = stacked([hall(0.45, 5), hall(1.0, -4)])
    takes = torch.stack([spoken_in(each, 30) for each in taps])
    rooms = ParametricRoom.from_speech(torch.cat([0 * takes, takes], 1), RATE)
    assert_sounds_like(rooms, taps, 0.25, 2.5, 5)
    for room, take in zip(rooms, takes, strict=True):
        assert level_db(room.noise(RATE, RATE)) == pytest.approx(level_db(take) - 30, abs=2)


def test_the_loss_teaches_controls_and_a_dry_voice():
    room, dry = ParametricRoom(noise_db=-80), speech()[None].clone().requires_grad_()
    take = room(dry, RATE, t60=0.7, drr=-3.0).detach()
    t60 = torch.tensor([[0.4], [1.2]], requires_grad=True)
    twice = [each.expand(2, -1, -1) for each in (dry, take)]
    RoomFitLoss()(room, *twice, RATE, t60=t60, drr=-3.0).backward()
    assert t60.grad[0] < 0 < t60.grad[1] and dry.grad.isfinite().all() and dry.grad.any()


def test_the_loss_has_finite_gradients_on_silence():
    room, silence = ParametricRoom(), torch.zeros(1, 1, 4000, requires_grad=True)
    RoomFitLoss()(room, silence, silence, 8000).backward()
    assert all(each.grad.isfinite().all() for each in (silence, *room.parameters()))


@pytest.mark.parametrize(
    ("take", "dry", "code"),
    [
        (lambda: torch.zeros(1, 3 * RATE), None, "silent"),
        (lambda: speech()[:, :RATE], None, "too_short"),
        (hall, None, "is_impulse"),
        (lambda: torch.zeros(1, 0), None, "bad_shape"),
        (lambda: noise(1, 3 * RATE), None, "no_speech"),
        (lambda: speech() * math.nan, None, "not_finite"),
        (lambda: spoken_in(hall()), lambda: speech().flip(-1), "unrelated_dry"),
    ],
)
def test_a_take_that_has_no_answer_is_refused(take, dry, code):
    with pytest.raises(InputError) as caught:
        ParametricRoom.from_speech(take(), RATE, dry and dry())
    assert caught.value.code == code


def test_a_pair_gives_the_drr_of_a_near_talker_and_a_second_clock_does_not_lose_it():
    take = spoken_in(hall(0.5, 15))
    takes = torch.stack([take, resample(take, 20_000, 20_001)[:, : take.shape[-1]]])
    rooms = ParametricRoom.from_speech(takes, RATE, torch.stack([speech()] * 2))
    still, drifting = drr(rooms.response(RATE)).tolist()
    assert still == pytest.approx(15, abs=1.5) and drifting > 5


def test_a_take_that_is_its_own_dry_sound_has_no_long_t60():
    found = estimate_room(speech(), RATE, speech())
    assert not any(seconds > 0.1 for seconds in found.figures["t60"])
    assert "too_dry" in [note.code for note in found.notes]
