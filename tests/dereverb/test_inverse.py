import random

import pytest
import torch
from support.rooms import RATE, closeness, profile, record, taps, voice

from ddsp_dereverb.dereverb import DecayedDeconvolution
from ddsp_dereverb.dereverb.inverse import (
    GradedInverse,
    direct_image,
    expected_inverse,
    without_colour,
)
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.simulation.mishaps import heard_moving, tail_coherence

DRY = voice(6)
INVERSE = GradedInverse(DecayedDeconvolution(epsilon=1.0)).requires_grad_(False)


def moved(metres):
    return record(heard_moving(DRY, taps(), RATE, metres, 0, random.Random(1)), torch.ones(1, 1))


def invert(take, room=None):
    return INVERSE(take[None], (room or profile()).calibration("complex", RATE, take), RATE)


def test_with_no_doubt_the_inverse_is_exact():
    direct, tail = torch.ones(1, 801, dtype=torch.cfloat), torch.randn(1, 801, dtype=torch.cfloat)
    gain = expected_inverse(direct, tail, torch.tensor(1.0), torch.tensor(0.0), RATE)
    torch.testing.assert_close(gain * (direct + tail), direct, atol=1e-3, rtol=0)


def test_the_image_of_a_late_inverted_pulse_is_that_pulse():
    response = torch.zeros(1, 800)
    response[0, 170] = -0.5
    image = torch.fft.irfft(direct_image(response, 1024, RATE, 160, 10))
    assert image[0, 10] == pytest.approx(-0.5, abs=0.01) and image.square().sum() < 0.251


def test_the_doubt_follows_the_distance():
    take, room = moved(0.04)[None], profile()
    found = INVERSE(take, room.calibration("complex", RATE, take), RATE)
    true = 1 - tail_coherence(torch.tensor([500.0, 1000.0]), 0.04).square()
    assert ((found.doubt[0, 0, 1:3] / true).log2().abs() < 2).all()


def test_the_gain_shrinks_with_distance_and_never_turns_to_harm():
    gains = []
    for metres in (0, 0.02, 0.06, 1.0):
        take = moved(metres)
        gains.append(closeness(DRY, invert(take).inverted[0]) - closeness(DRY, take))
    assert gains == sorted(gains, reverse=True)
    assert gains[0] > 20 and gains[2] > 3 and gains[3] > -1.5


def test_appended_silence_changes_next_to_nothing():
    take = moved(0.03)
    longer = invert(torch.nn.functional.pad(take, (0, RATE // 20))).inverted[0]
    assert closeness(invert(take).inverted[0], longer[:, : take.shape[-1]]) > 25


def test_a_talker_elsewhere_does_not_spoil_the_one_on_the_spot():
    found = invert(torch.cat([record(DRY, taps()), record(voice(6, seed=1), taps(spot=1))], -1))
    assert closeness(DRY[:, : 4 * RATE], found.inverted[0, :, : 4 * RATE]) > 12
    assert 0.25 < found.fit < 0.75
    assert found.local_fit[0, 0, 2] > 0.9 > 0.3 > found.local_fit[0, 0, -3]


def test_two_channels_keep_their_balance_and_beat_one():
    take = record(DRY, taps(channels=2), snr_db=25) * torch.tensor([[1], [0.3]])
    room = profile(channels=2)
    joint = invert(take, room).inverted[0]
    single = invert(take[:1], type(room).from_response(room.response[:1], RATE)).inverted[0]
    assert float(joint[1].std() / joint[0].std()) == pytest.approx(0.3, rel=0.3)
    assert closeness(DRY, joint) > closeness(DRY, single)


def test_mixed_precision_does_not_reach_the_searches():
    take = moved(0.03)
    with torch.autocast("cpu"):
        mixed = invert(take).inverted
    torch.testing.assert_close(mixed, invert(take).inverted)


@pytest.mark.parametrize(
    ("doubt", "gain"),
    [((0.2, 0.02, 0.02, 0.02, 0.03, 0.06), 1), ((0, 0.01, 0.03, 0.1, 0.4, 1), 0.1)],
)
def test_colour_goes_only_where_the_doubt_does_not_rise_as_a_talkers_would(doubt, gain):
    hz = torch.linspace(0, 4000, 401)
    image = torch.where(hz < 150, 0.1, 1.0).to(torch.complex64)[None, None]
    flatten = without_colour(image, torch.ones(401), torch.tensor([doubt]), hz, (20, 4000))
    assert (image * flatten)[0, 0, 5].abs() == pytest.approx(gain, rel=0.01)


@pytest.mark.parametrize(("channels", "rooms"), [(3, 2), (1, 2), (2, 3)])
def test_rooms_that_do_not_match_the_audio_are_refused(channels, rooms):
    audio = torch.ones(2, channels, RATE)
    stereo = profile(channels=2).calibration("complex", RATE, audio)
    with pytest.raises(InputError) as caught:
        INVERSE(audio, [stereo] * rooms, RATE)
    assert caught.value.code == "bad_shape"


def test_ciba_s_stages_are_called_and_their_hooks_count():
    inverse, take = GradedInverse().requires_grad_(False), moved(0.04)[None, :, :RATE]
    known, linear = profile().calibration("complex", RATE, take), inverse.linear
    usual = inverse(take, known, RATE).inverted
    stages = linear.decay_matrix, linear.overall_decay
    for stage in (*stages, linear.decay_matrix.decay, linear.division.epsilon):
        with stage.register_forward_hook(lambda _, __, output: output / 2):
            assert (inverse(take, known, RATE).inverted - usual).norm() > 1e-3 * usual.norm()
