import math
import random
from functools import partial

import pyloudnorm
import pytest
import torch
from support import rooms
from support.rooms import RATE, closeness, distance, profile, record, taps, voice

from ddsp_dereverb import DecayedDeconvolution, Dereverb, InputError
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.methods import READY
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.pretrained import load_shipped
from ddsp_dereverb.simulation.sounds import drum_pattern, synthetic_hit
from ddsp_dereverb.training.scenes.calibrated import warmed

lufs = pyloudnorm.Meter(RATE).integrated_loudness
DRY = voice()
TAKE = record(DRY, taps())


@pytest.fixture(params=["default", "masked"])
def make(request):
    """`Dereverb`, with its own networks or with a mask network."""
    if request.param == "default":
        return Dereverb
    return partial(Dereverb, tuned=load_shipped("dereverb"))


def clean(audio, room=None, rate=RATE):
    result = Dereverb(room).process(audio[None], rate)
    return result.audio[0], result.methods[0], result.warnings[0]


@pytest.mark.parametrize("degrees", [0, 0.4, -3])
def test_the_room_goes_whatever_the_air(degrees):
    dry, method, warnings = clean(record(DRY, warmed(taps(), RATE, degrees)), profile())
    assert closeness(DRY, TAKE) < 0 and closeness(DRY, dry) > 22
    assert method == "calibrated" and not warnings


def test_the_default_beats_the_plain_inverse_in_noise():
    take = record(DRY, taps(), snr_db=30)
    plain = Dereverb(profile(), "inverse", tuned=DecayedDeconvolution(learn=()))(take, RATE)
    assert distance(DRY, clean(take, profile())[0]) < 0.7 * distance(DRY, plain)


def test_drums_come_out_drier():
    rng = random.Random(0)
    drums = drum_pattern([synthetic_hit(RATE, rng) for _ in range(4)], 4, RATE, rng)
    drums = torch.nn.functional.pad(drums, (0, RATE))[None]
    take = record(drums, taps())
    assert closeness(drums, Dereverb(profile())(take, RATE)) > closeness(drums, take) + 10


def test_a_talker_who_moved_is_helped_and_told(make):
    take = record(DRY, taps(spot=1))
    result = make(profile()).process(take[None], RATE)
    assert result.methods == ["blind"]
    assert result.warnings[0][0].code == "misfit" and result.fit[0] < 0.1
    assert distance(DRY, result.audio[0]) < 0.9 * distance(DRY, take)


def test_a_talker_who_moves_half_way_is_not_harmed():
    first, second = voice(7), voice(7, seed=1)
    moved = record(second, taps(spot=1))
    dry, method, _ = clean(torch.cat([record(first, taps()), moved], -1), profile())
    before, after = dry.split(first.shape[-1], -1)
    assert method == "calibrated+blind"
    assert closeness(first[:, : 4 * RATE], before) > 15
    assert distance(second, after) < distance(second, moved)


def test_a_profile_serves_another_rate():
    dry, take = (resample(x, RATE, 22_050) for x in (DRY, TAKE))
    assert closeness(dry, clean(take, profile(), 22_050)[0], 22_050) > 15


@pytest.mark.parametrize("gains", [(1, 1), (1, 0.3)])
def test_two_channels_inverted_jointly_beat_one(gains):
    take = record(DRY, taps(channels=2), snr_db=25) * torch.tensor(gains)[:, None]
    room = profile(channels=2)
    alone = type(room).from_response(room.response[:1], RATE)
    joint, single = clean(take, room)[0], clean(take[:1], alone)[0]
    assert closeness(DRY, joint) > closeness(DRY, single)
    assert float(joint[1].std() / joint[0].std()) == pytest.approx(gains[1], rel=0.25)


def test_a_channel_mismatch_is_refused():
    with pytest.raises(InputError) as refusal:
        Dereverb(profile(channels=2))(TAKE.expand(3, -1), RATE)
    assert refusal.value.code == "other_channels"


@pytest.mark.filterwarnings("ignore:.*cleans without the room profile")
@pytest.mark.parametrize("method", READY)
def test_output_is_as_long_and_as_loud_and_never_clips(method):
    model = Dereverb(profile(), method)
    quiet, loud = model(TAKE / 1000, RATE), model(1.99 * TAKE, RATE)
    assert quiet.shape == TAKE.shape and loud.abs().max() <= 1
    before, after = (lufs(x[0].numpy()) for x in (TAKE, 1000 * quiet))
    assert after == pytest.approx(before, abs=0.9)
    assert si_sdr(loud, quiet) > 40
    assert not model(0 * TAKE, RATE).any()


def test_output_is_aligned_with_the_input_and_mixes_with_it(make):
    wet = make(profile())(-TAKE, RATE)
    direct = -DRY.roll(round(0.002 * RATE), -1)
    assert si_sdr(direct, wet) > 10 and (direct * wet).sum() > 0
    torch.testing.assert_close(make(profile(), mix=0.25)(-TAKE, RATE), (-TAKE).lerp(wet, 0.25))


AWKWARD = {
    "dual mono": lambda x: torch.cat([x, x]),
    "dead channel": lambda x: torch.cat([x, 0 * x]),
    "offset": lambda x: x + 0.2,
    "muted stretch": lambda x: torch.cat([x, 0 * x, x], -1),
    "clipping": lambda x: x.clamp(-0.35, 0.35),
}


@pytest.fixture(scope="module", params=["calibrated", "blind"])
def model_and_tidy(request):
    model = Dereverb(profile() if request.param == "calibrated" else None)
    return model, model(TAKE, RATE)


@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_awkward_audio_is_cleaned_as_well_as_a_tidy_take(change, model_and_tidy):
    (model, tidy), take = model_and_tidy, change(TAKE)
    found = model(take, RATE)
    gain = distance(DRY, TAKE) - distance(DRY, found[:, : DRY.shape[-1]])
    assert gain > 0.85 * (distance(DRY, TAKE) - distance(DRY, tidy)) > 0
    assert not found[take == 0].any()


@pytest.mark.parametrize("calibrated", [True, False])
def test_items_of_a_batch_do_not_affect_each_other(make, calibrated):
    model = make(profile() if calibrated else None)
    batch = torch.stack([TAKE, 0.01 * record(voice(seed=2), taps(spot=1)), 0 * TAKE])
    together = model(batch, RATE)
    assert all(
        si_sdr(model(item, RATE), found) > 45
        for item, found in zip(batch[:2], together[:2], strict=True)
    )
    assert not together[2].any()


def test_gradients_pass_through(make):
    take = TAKE[:, :RATE].clone().requires_grad_()
    make(profile())(take, RATE).square().sum().backward()
    assert take.grad.isfinite().all() and take.grad.any()


def test_blind_leaves_dry_sound_alone(make):
    assert rooms.closeness(DRY, make()(DRY, RATE)) > 15


def test_a_quiet_second_talker_is_cleaned_as_if_alone(make):
    other = voice(seed=5)
    second = record(other, taps(spot=3)) / 10
    together = make()(torch.cat([TAKE, second]), RATE)
    assert distance(other, together[1:]) < 0.8 * distance(other, second)
    assert si_sdr(make()(second, RATE), together[1:]) > 30


def test_pauses_and_a_hissing_spare_channel_do_not_count_against_the_profile():
    take = record(torch.nn.functional.pad(DRY, (5 * RATE, 5 * RATE)), taps())
    hiss = 1e-4 * rooms.doubles(*take.shape).float()
    assert clean(torch.cat([take, hiss]), profile())[1:] == ("calibrated", [])
    assert clean(hiss, profile())[2] == []


@pytest.mark.parametrize(("audio", "code"), [(TAKE.T, "bad_shape"), (TAKE.log(), "not_finite")])
def test_tensors_that_cannot_be_audio_are_refused(audio, code):
    with pytest.raises(InputError) as refusal:
        Dereverb()(audio, RATE)
    assert refusal.value.code == code


def test_the_fit_is_a_number_for_each_item_that_has_sound(make):
    hiss = 1e-4 * rooms.doubles(*TAKE.shape).float()
    fitting, unknown = make(profile()).process(torch.stack([TAKE, hiss]), RATE).fit
    assert fitting > 0.95 and math.isnan(unknown)
    assert make().process(TAKE[None, :, :RATE], RATE).fit == []
