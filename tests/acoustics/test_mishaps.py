"""A sweep that went wrong gives the right value, or none and the cause."""

import functools
import math
import random
import re
from dataclasses import replace

import pytest
import torch
from support.decays import noise, noise_decay
from support.measuring import through_aac
from support.rooms import record, sweep, taps, voice
from torch.nn.functional import pad

from ddsp_dereverb import InputError, Room
from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.response import response_from_sweep
from ddsp_dereverb.dereverb.room import TOO_LOUD, judge
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.dsp.sweeps import exponential_sweep, inverse_filter
from ddsp_dereverb.io import load_room, save_room
from ddsp_dereverb.report.analysis import Analysis, load_measured
from ddsp_dereverb.simulation.rooms import SimulatedRoom

RATE = 12_000
SWEEP = sweep(RATE)[:, : 4 * RATE]
TAPS = taps(rate=RATE)
TAKE = record(SWEEP, TAPS, 60)


def calibrate(recorded, played=SWEEP):
    return Room.from_sweep(recorded, played, RATE)


@functools.cache
def good():
    return calibrate(TAKE)


def spliced(audio, seconds, lost=0, added=0):
    at = round(seconds * RATE)
    return torch.cat([audio[:, :at], torch.zeros(1, added), audio[:, at + lost :]], -1)


DISTORTED = {
    "a little": lambda: record((2.4 * SWEEP).clamp(-1, 1), TAPS, 60),
    "a lot": lambda: record((10 * SWEEP).clamp(-1, 1), TAPS, 60),
    "softly": lambda: record((3 * SWEEP).tanh(), TAPS, 60),
    "on one side": lambda: record(SWEEP.clamp(min=-0.25), TAPS, 60),
    "in the recorder": lambda: TAKE.clamp(-0.1, 0.1),
}


@pytest.mark.parametrize("take", DISTORTED.values(), ids=DISTORTED)
def test_a_clipped_sweep_gives_no_wrong_decay_time(take, tmp_path):
    room = calibrate(take())
    assert room.warnings[0].code in TOO_LOUD
    assert math.isnan(room.t60) or room.t60 == pytest.approx(good().t60, rel=0.12)
    save_room(room, tmp_path / "a.room")
    with pytest.warns(UserWarning):
        analysis = Analysis("", load_measured(tmp_path / "a.room"))
    assert load_room(tmp_path / "a.room").spill_db == room.spill_db
    for name in ("t20", "t30"):
        assert not (analysis.parameters.values[name][0, 3:] > 0.6).any()


@pytest.mark.parametrize("overload", [1, 1.6, 2, 4])
def test_clipping_is_named_after_a_codec_has_rounded_it(overload):
    room = calibrate(through_aac((2 * overload * TAKE).clamp(-1, 1) / 2, RATE))
    codes = {each.code for each in room.warnings}
    assert bool(codes & TOO_LOUD) == (overload > 1) == (judge(room).grade != "good")
    assert codes <= TOO_LOUD | {"no_t60"}


def test_a_few_clipped_peaks_are_no_click_and_no_other_sound():
    time = torch.arange(TAPS.shape[-1]) / RATE
    resonance = torch.sin(2 * math.pi * 5000 * time) * 10 ** (-6 * time)
    take = record(SWEEP, TAPS + 0.05 * TAPS.norm() * resonance, 60)
    assert said_of(take.clamp(-0.4, 0.4))[0] == {"slightly_clipped"}


def test_a_clipped_hall_gives_no_wrong_time_though_its_harmonics_are_smeared():
    take = record(pad(SWEEP, (0, 2 * RATE)), simulated(2, -12), 60)
    room = calibrate(take.clamp(-0.1, 0.1))
    assert room.warnings[0].code == "clipped" and room.spill_db > -20
    assert not abs(room.t60 / 2 - 1) > 0.1


def test_a_profile_of_an_earlier_version_gets_a_cause_for_its_verdict():
    for fields, grade, code in [
        ({"t60": math.nan}, "bad", "no_t60"),
        ({"spill_db": -40}, "fair", "slightly_distorted"),
    ]:
        verdict = judge(replace(good(), **fields))
        assert (verdict.grade, [each.code for each in verdict.causes]) == (grade, [code])


def said_of(recorded, played=SWEEP):
    """The codes of the refusal or the warnings, and the T60."""
    try:
        room = calibrate(recorded, played)
    except InputError as error:
        return {error.code}, math.nan
    return {each.code for each in room.warnings}, room.t60


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("seconds", [0.9, 1.3, 1.6, 1.9, 2.2])
def test_a_recorder_that_was_stopped_early_is_told_so(seconds, padded):
    take = TAKE[:, : round(seconds * RATE)]
    said, t60 = said_of(fit_length(take, 4 * RATE) if padded else take)
    assert said - {"no_t60"} == {"stopped_early"}
    assert math.isnan(t60) or t60 == pytest.approx(good().t60, rel=0.15)


@pytest.mark.parametrize("seconds", [1.4, 1.9, 2.2])
def test_a_recorder_that_was_started_late_is_told_so(seconds):
    said, t60 = said_of(TAKE[:, round(seconds * RATE) :])
    assert said - {"no_t60"} == {"started_late"}
    assert math.isnan(t60) or t60 == pytest.approx(good().t60, rel=0.15)


def test_a_player_that_was_stopped_is_no_dropout():
    said, _ = said_of(record(fit_length(SWEEP[:, : 2 * RATE], 4 * RATE), TAPS, 60))
    assert said == {"broken_off"}


def test_a_hall_that_was_not_left_to_ring_gives_no_short_time(tmp_path):
    room = calibrate(record(SWEEP, simulated(3, -12), 60)[:, : round(2.5 * RATE)])
    assert {each.code for each in room.warnings} - {"no_t60"} == {"short_tail"}
    save_room(room, tmp_path / "a.room")
    with pytest.warns(UserWarning):
        found = Analysis("", load_measured(tmp_path / "a.room")).parameters
    assert not room.t60 < 2.5 and not (found.values["t20"][0, 3:] < 2.5).any()
    assert found.fault("t30", 0, 6) == Fault.NOT_RECORDED


def test_a_sweep_of_little_over_an_octave_serves():
    played = sweep(RATE, start_hz=450, end_hz=1300)
    assert calibrate(record(played, TAPS, 60), played).t60 == pytest.approx(good().t60, rel=0.15)


def test_files_that_were_mixed_up_are_named():
    assert said_of(SWEEP, TAKE)[0] == {"swapped"}
    assert said_of(TAKE, sweep(RATE, duration=6))[0] == {"another_sweep"}
    with pytest.raises(InputError) as refused:
        Room.from_inverse(TAKE, SWEEP, RATE)
    assert refused.value.code == "another_sweep"


@pytest.mark.parametrize("seed", range(4))
def test_speech_in_place_of_the_sweep_is_called_speech(seed):
    assert said_of(record(voice(4, RATE, seed), TAPS))[0] == {"is_speech"}


def test_the_share_of_harmonics_is_measured():
    # sin³ = (3 sin x - sin 3x) / 4, so the third harmonic is a ninth of the fundamental.
    (warning, *_) = calibrate(record(SWEEP + 2.67 * SWEEP**3, TAPS)).warnings
    assert re.search(r"\(1[0-2]% harmonics", warning)


DROPOUTS = {
    "lost buffer": (lambda: spliced(TAKE, 2.0, lost=300), r"lost about 2[3-7] ms"),
    "stall": (
        lambda: record(spliced(SWEEP, 1.8, added=240), TAPS),
        r"stalled for about (19|2.) ms",
    ),
    "long stall": (lambda: record(spliced(SWEEP, 1.6, added=6000), TAPS), r"about (49|50). ms"),
    "skip": (lambda: record(spliced(SWEEP, 2.1, lost=600), TAPS), r"lost about (49|5.) ms"),
}


@pytest.mark.parametrize(("take", "words"), DROPOUTS.values(), ids=DROPOUTS)
def test_a_dropout_is_refused_and_measured(take, words):
    with pytest.raises(InputError, match=words) as refused:
        calibrate(take())
    assert refused.value.code == "dropout"


@pytest.mark.parametrize(("lost", "added"), [(30, 0), (120, 120)])
def test_a_dropout_that_shifts_little_is_a_warning_with_its_time(lost, added):
    (warning,) = calibrate(spliced(TAKE, 1.2, lost, added)).warnings
    assert warning.code == "click" and " 1.2" in warning


@pytest.mark.parametrize("snr_db", [-15, -12, -9, -6, -3])
def test_a_quiet_sweep_is_called_quiet_and_no_dropout(snr_db):
    for seed in (snr_db + 15, snr_db + 16):
        said, _ = said_of(record(SWEEP, TAPS, snr_db, seed))
        assert said - {"no_t60"} in ({"noisy_decay"}, {"drowned"}, {"not_the_sweep"})


def test_a_dropout_is_found_in_a_noisy_take():
    with pytest.raises(InputError, match=r"lost about 2[3-7] ms") as refused:
        calibrate(spliced(record(SWEEP, TAPS, 10), 2.0, lost=300))
    assert refused.value.code == "dropout"


def simulated(t60, drr_db):
    return SimulatedRoom((t60,) * 9, drr_db=drr_db, early_db=0).response(RATE, random.Random(1))


def pre_delayed():
    taps = pad(noise_decay(1.2, floor_db=-200, rate=RATE), (RATE // 4, 0))
    taps[0, 0] = taps.norm()
    return taps


GOOD = {
    "offset": lambda: 0.5 * TAKE + 0.4,
    "noisy": lambda: record(SWEEP, TAPS, 25),
    "clock drift": lambda: resample(TAKE, 4000, 4001),
    "very dry": lambda: record(SWEEP, simulated(0.12, 22)),
    "a reverb with pre-delay": lambda: record(pad(SWEEP, (0, RATE)), pre_delayed()),
    "long": lambda: record(pad(SWEEP, (0, 2 * RATE)), simulated(2.5, -12)),
}


@pytest.mark.parametrize("take", GOOD.values(), ids=GOOD)
def test_a_good_take_gets_no_warning(take):
    room = calibrate(take())
    assert room.warnings == () and room.t60 > 0


@pytest.mark.parametrize("linear", [False, True])
def test_a_short_clean_sweep_shows_no_distortion(linear):
    played = sweep(RATE, duration=1, linear=linear)
    assert calibrate(record(played, TAPS), played).spill_db < -100


@pytest.mark.parametrize("gain", [1, 0.01])
def test_a_loopback_is_left_out_however_faint_the_microphone(gain):
    wire = (1.9 * SWEEP * 2**15).round() / 2**15
    room = calibrate(torch.cat([wire, gain * TAKE, 1e-6 * noise(*TAKE.shape)]))
    assert [each.code for each in room.warnings] == ["loopback"]
    torch.testing.assert_close(room.response, good().response, atol=1e-4, rtol=0)


def test_two_microphones_stay_beside_a_loopback():
    pair = record(SWEEP, taps(channels=2, rate=RATE))
    assert response_from_sweep(torch.cat([pair, SWEEP]), SWEEP, RATE).channels == [0, 1]
    played = pad(exponential_sweep(RATE, 2, 40, 5250), (0, RATE))[None]
    both = torch.cat([record(played, TAPS), played])
    assert Room.from_inverse(both, inverse_filter(RATE, 2, 40, 5250), RATE).channels == 1


def test_a_loopback_alone_is_called_one():
    said, _ = said_of(SWEEP + 1e-5 * noise(*SWEEP.shape))
    assert "no_room" in said and not said & TOO_LOUD


SLOW = sweep(RATE, duration=5)
SOUNDS = {
    "words": voice(1.2, RATE),
    "a knock": 5 * noise(1, 600) * torch.exp(-torch.arange(600) / 112),
}


@pytest.mark.parametrize("seconds", [3.0, 3.8, 4.6])
@pytest.mark.parametrize("sound", SOUNDS.values(), ids=SOUNDS)
def test_another_sound_is_named_and_kept_out_of_the_figures(sound, seconds, tmp_path):
    sound = pad(0.1 * sound / sound.std(), (round(seconds * RATE), 0))
    room = calibrate(record(SLOW + fit_length(sound, SLOW.shape[-1]), TAPS, 60), SLOW)
    assert room.warnings[0].code == "other_sound" and judge(room).grade != "good"
    assert float(re.findall(r"\d+\.\d", room.warnings[0])[0]) == pytest.approx(seconds, abs=0.6)
    save_room(room, tmp_path / "a.room")
    with pytest.warns(UserWarning):
        analysis = Analysis("", load_measured(tmp_path / "a.room"))
    for t60 in (room.t60, analysis.t60, *analysis.parameters.values["t30"][0, 3:].tolist()):
        assert math.isnan(t60) or t60 == pytest.approx(good().t60, rel=0.2)
    assert analysis.parameters.values["t30"][0, -1].isfinite() or seconds > 3


def test_a_sound_that_comes_after_the_decay_leaves_the_profile_as_it_was():
    hum = 0.05 * torch.sin(0.1 * torch.arange(RATE)) * torch.hann_window(RATE)
    quiet = record(SLOW, TAPS, 60)
    loud = quiet + fit_length(pad(hum, (4 * RATE, 0)), quiet.shape[-1])
    disturbed, plain = (calibrate(each, SLOW) for each in (loud, quiet))
    assert [each.code for each in disturbed.warnings] == ["other_sound"]
    assert disturbed.t60 == pytest.approx(plain.t60, rel=0.01)
    assert (disturbed.response - plain.response).norm() < 3e-3 * plain.response.norm()


@pytest.mark.parametrize(("seconds", "gain"), [(4, 0.7), (2.6, 0.1), (1.5, 0.7)])
def test_a_second_loudspeaker_is_named_and_left_out(seconds, gain):
    delay = round(seconds * RATE)
    second = record(pad(SWEEP, (delay, 0)), simulated(0.9, -3), 60, seed=1)
    room = calibrate(pad(TAKE, (0, delay)) + gain * second)
    assert [each.code for each in room.warnings] == ["several_sweeps"]
    assert room.t60 == pytest.approx(good().t60, rel=0.03)
