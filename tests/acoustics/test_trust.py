"""A fade, a window, a deconvolution's own slope or a later sound is no part of the room."""

import math

import pytest
import torch
from support.decays import RATE, noise, noise_decay
from torch.nn.functional import pad

from ddsp_dereverb.acoustics import analyze_response
from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.survey import one_t60
from ddsp_dereverb.dsp.bands import band_filter
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.sweeps import exponential_sweep, inverse_filter

FADES = {
    "cosine": lambda left: torch.sin(math.pi / 2 * left).square(),
    "linear": lambda left: left,
    "even in decibels": lambda left: 10 ** (3 * (left - 1)),
}


def faded(taps, share, shape="cosine"):
    return taps * FADES[shape](torch.linspace(1 / share, 0, taps.shape[-1]).clamp(max=1))


def times(response, names=("t20", "t30")):
    """From 500 Hz up, and broadband."""
    found = analyze_response(response, RATE)
    return torch.stack([found.with_broadband(name)[0, 3:] for name in names])


def assert_right_or_missing(found, t60):
    assert (found / t60 - 1).nan_to_num().abs().max() < 0.15


@pytest.mark.parametrize("shape", FADES)
@pytest.mark.parametrize("share", [0.2, 0.5])
def test_faded_noise_is_still_the_floor(shape, share):
    t20, t30 = times(faded(noise_decay(1, 3, floor_db=-40), share, shape))
    assert t20 == pytest.approx(1, rel=0.1) and t30.isnan().all()


@pytest.mark.parametrize("seconds", [0.3, 0.5, 0.8, 1.1])
@pytest.mark.parametrize("share", [0.001, 0.25, 1])
def test_a_window_shortens_no_time(seconds, share):
    windowed = pad(faded(noise_decay(1.5, seconds), share), (RATE // 8, RATE))
    for response in (windowed, windowed + 1e-4 * noise(*windowed.shape, seed=1)):
        assert_right_or_missing(times(response), 1.5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("t60", "share"), [(0.4, 1), (0.8, 0.7), (0.8, 1), (1.5, 1)])
def test_a_half_hann_window_about_as_long_as_the_decay_shortens_no_time(t60, share, seed):
    assert_right_or_missing(times(faded(noise_decay(t60, share * t60, seed=seed), 1)), t60)


@pytest.mark.parametrize("floor_db", [-30, -36, -42])
@pytest.mark.parametrize("share", [0.7, 0.85])
def test_noise_under_a_long_even_fade_lengthens_no_time(share, floor_db):
    response = faded(noise_decay(1.5, 4.5, floor_db), share, "even in decibels")
    assert_right_or_missing(times(response), 1.5)


def test_a_fade_far_down_costs_nothing():
    hall = noise_decay(1.5, 2, floor_db=-200)
    assert times(faded(hall, 0.25)) == pytest.approx(times(hall), rel=0.01)


@pytest.mark.parametrize("noise_db", [-22, -40])
def test_an_untrimmed_deconvolution_gives_the_room(noise_db):
    heard = convolve(exponential_sweep(RATE, 4, 20, 7800), noise_decay(1, 2, floor_db=-200))
    heard = heard / heard.abs().max() + 10 ** (noise_db / 20) * noise(*heard.shape, seed=1)
    response = convolve(heard, inverse_filter(RATE, 4, 20, 7800))
    found = times(response, ("edt", "t20", "t30"))
    assert_right_or_missing(found, 1)
    assert found[0 if noise_db > -30 else 1].isfinite().all()


@pytest.mark.parametrize(("seconds", "level_db"), [(0.3, -20), (0.5, -30), (1.0, -30)])
def test_a_later_sound_lengthens_no_time(seconds, level_db):
    sound = 10 ** (level_db / 20) * noise(RATE, seed=1) * torch.hann_window(RATE)
    start = round(seconds * RATE)
    assert_right_or_missing(times(noise_decay(0.4, 3) + pad(sound, (start, 2 * RATE - start))), 0.4)


def test_an_echo_counts_for_clarity_and_gives_no_time():
    first = noise_decay(0.1, floor_db=-100)
    found = analyze_response(first + pad(0.1 * first, (3000, -3000)), RATE)
    assert found.fault("t20", 0, None) == Fault.RISES
    assert found.broadband["c80"].item() == pytest.approx(20, abs=0.2)


def test_a_second_slope_takes_only_the_fit_that_reaches_it():
    found = analyze_response(noise_decay(0.8, 5, -200) + 0.025 * noise_decay(5, 5, seed=1), RATE)
    assert found.broadband["t20"].item() == pytest.approx(0.85, rel=0.15)
    assert found.fault("t30", 0, None) == Fault.CROOKED


def test_a_band_that_disagrees_with_both_neighbours_is_withheld():
    time = torch.arange(3 * RATE) / RATE
    bell = 0.5 * torch.sin(2 * math.pi * 1000 * time) * 10 ** (-3 * time / 2)
    found = analyze_response(noise_decay(0.5, 3) + bell, RATE)
    assert [found.fault(name, 0, 4) for name in ("t10", "t20", "t30")] == [Fault.OUTLIER] * 3


def test_the_summary_does_not_rest_on_one_shallow_fit():
    hum = band_filter(noise(3 * RATE, seed=1), RATE, [250.0, 500.0, 2000.0]).sum(0)
    found = analyze_response(noise_decay(1, 3, floor_db=-34) + 0.1 * hum, RATE)
    assert found.values["t10"][0, 3:6].isfinite().tolist() == [False, True, False]
    assert math.isnan(one_t60(found, 0, range(7), -math.inf))
    evenly = analyze_response(noise_decay(1, 3, floor_db=-30), RATE)
    assert one_t60(evenly, 0, range(7), -math.inf) == pytest.approx(1, rel=0.15)


def test_a_hall_keeps_its_times_through_its_flutter_and_its_first_gap():
    time = torch.arange(3 * RATE) / RATE
    flutter = torch.where((time < 0.3) & (time % 0.08 > 0.04), 0.15, 1)
    hall = noise_decay(2, 3) * flutter
    hall[0, 0] = 30
    assert times(hall) == pytest.approx(2, rel=0.1)
