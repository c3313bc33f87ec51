import math

import numpy as np
import pytest
import torch
from support.decays import RATE, TONES, noise, noise_decay, tone_decay
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.parameters import analyze_response
from ddsp_dereverb.dsp.bands import band_filter, bandwidth
from ddsp_dereverb.errors import InputError


def at_tones(parameters, name):
    return parameters.values[name][0, [parameters.bands_hz.index(hz) for hz in TONES]].numpy()


def assert_same(first, second, index=()):
    for name, value in second.values.items():
        found = first.values[name][index]
        torch.testing.assert_close(found, value, rtol=2e-3, atol=2e-3, equal_nan=True, msg=name)


@pytest.mark.parametrize("rate", [16_000, 44_100])
@pytest.mark.parametrize("options", [{}, {"time_reversed": True}, {"hilbert": True}])
def test_an_exponential_decay_has_its_textbook_values(rate, options):
    response = tone_decay(0.8, rate=rate)
    found = analyze_response(response + 1e-3 * noise(response.shape), rate, **options)
    for name in ("edt", "t10", "t20", "t30", "edtt"):
        assert at_tones(found, name) == pytest.approx(0.8, rel=0.01)
        assert at_tones(found, f"{name}_r2").min() > 0.999
    for name, limit in (("c50", 0.05), ("c80", 0.08)):
        clarity = 10 * math.log10(10 ** (6 * limit / 0.8) - 1)
        assert at_tones(found, name) == pytest.approx(clarity, abs=0.15)
    assert at_tones(found, "d50") == pytest.approx(1 - 10 ** (-0.3 / 0.8), abs=0.01)
    assert at_tones(found, "ts") == pytest.approx(0.8 / math.log(1e6), rel=0.02)
    assert at_tones(found, "tt") == pytest.approx(0.8 / 3, rel=0.01)
    assert found.broadband["t30"].item() == pytest.approx(0.8, rel=0.01)
    assert found.broadband["decay_range"].item() == pytest.approx(63, abs=1)


@pytest.mark.parametrize("window", [0.01, 0.1])
def test_the_moving_median_finds_the_same_decay(window):
    found = analyze_response(tone_decay(), RATE, smoothing="median", median_window=window)
    assert at_tones(found, "t30") == pytest.approx(0.8, rel=0.02)


def test_edt_can_skip_the_first_decibel():
    # The curve falls by 1 dB in 0.1 s, and by 60 dB a second from there.
    time = torch.arange(2 * RATE, dtype=torch.float64) / RATE
    curve = 10 ** (-torch.maximum(time, 6 * time - 0.5))
    response = (-curve.diff()).sqrt() * noise(1, len(time) - 1).sign()
    usual, late = (analyze_response(response, RATE, edt_start_db=db) for db in (0, -1))
    assert usual.broadband["edt"] > 1.3
    assert late.broadband["edt"].item() == pytest.approx(1.0, rel=0.01)


def test_direct_to_reverberant_ratio_holds_in_low_bands_too():
    response = torch.zeros(1, RATE)
    response[0, 0], response[0, 400] = 1, 0.1
    found = analyze_response(response + 1e-4 * noise_decay(seconds=1), RATE)
    assert found.values["drr"].numpy() == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_silence_level_and_polarity_change_nothing(seed):
    response = noise_decay(0.4 + 0.2 * seed, floor_db=-55, channels=2, seed=seed)
    changed = -(10.0 ** (9 * seed - 12)) * pad(response, (1234 * seed + 7, 20_001))
    assert_same(analyze_response(changed, RATE), analyze_response(response, RATE))


def test_items_of_a_batch_are_independent():
    items = [noise_decay(0.3), torch.zeros(1, 24_000), 1e3 * pad(noise_decay(0.5, 1), (8000, 0))]
    together = analyze_response(torch.stack(items), RATE)
    for index, item in enumerate(items):
        assert_same(together, analyze_response(item, RATE), index)
    assert together.fault("t30", (1, 0), 3) == Fault.SILENT


def test_a_short_range_costs_only_the_values_that_need_more():
    response = noise_decay(floor_db=-80, channels=2)
    response[1] += 0.01 * band_filter(noise(24_000, seed=5), RATE, [2000.0])[0]
    found = analyze_response(response, RATE)
    band = found.bands_hz.index(2000)
    assert found.values["decay_range"][1, band] == pytest.approx(40, abs=2)
    assert found.values["t30"][1, band].isnan()
    assert "45 dB" in found.reason("t30", 1, band)
    assert found.reason("t20", 1, band) is None
    assert found.values["t20"][1, band] == pytest.approx(0.6, rel=0.1)
    assert found.values["t30"][0, 2:].isfinite().all()
    assert found.values["t30"][1, 2:4].isfinite().all()


@pytest.mark.parametrize(
    "response",
    [torch.zeros(1, 500), torch.ones(1, 1), torch.ones(2, 9000), noise(1, RATE), noise(3, 7)],
)
@pytest.mark.parametrize("smoothing", ["schroeder", "median"])
def test_what_is_no_response_gets_reasons_and_finite_gradients(response, smoothing):
    response = response.clone().requires_grad_()
    found = analyze_response(response, RATE, smoothing=smoothing)
    assert found.broadband["t30"].isnan().all()
    for name, value in found.values.items():
        for band in range(len(found.bands_hz)):
            assert bool(value[0, band].isfinite()) == (found.reason(name, 0, band) is None)
    sum(value.nansum() for value in found.values.values()).backward()
    assert response.grad.isfinite().all()


def test_reversed_filters_resolve_a_decay_that_forward_ones_hide():
    time = torch.arange(RATE) / RATE
    response = (torch.sin(2 * math.pi * 126 * time) * 10 ** (-3 * time / 0.2))[None]
    forward, backward = (analyze_response(response, RATE, "third", time_reversed=r) for r in (0, 1))
    band = forward.bands_hz.index(125)
    assert forward.fault("t20", 0, band) == Fault.FILTER
    assert backward.values["t20"][0, band] == pytest.approx(0.2, rel=0.05)


def test_iacc_allows_one_millisecond_between_the_ears():
    left = noise_decay()[0]

    def iacc(right):
        found = analyze_response(torch.stack([left, right]), RATE).broadband
        return [found["iacc_early"][0].item(), found["iacc_late"][1].item()]

    assert min(iacc(-0.3 * pad(left, (12, -12)))) > 0.98
    assert max(iacc(pad(left, (40, -40)))) < 0.15
    early, late = iacc(torch.cat([left[:1300], noise_decay(seed=1)[0, 1300:]]))
    assert early > 0.98 and late < 0.15
    assert analyze_response(left[None], RATE).fault("iacc_early", 0, 3) == Fault.NOT_TWO_CHANNELS


@pytest.mark.parametrize("name", ["edt", "t20", "t30", "c50", "c80", "d50", "ts", "drr", "sti"])
def test_gradients_match_finite_differences(name):
    response = noise_decay(0.3, 0.6, rate=8000).double().requires_grad_()

    def measure(taps):
        return analyze_response(taps, 8000).values[name][0, 3:]

    assert torch.autograd.gradcheck(measure, response, eps=1e-8, atol=1e-6, fast_mode=True)


def test_a_decay_time_can_be_a_loss():
    response, time = noise_decay(0.4, 1, -90, rate=8000), torch.arange(8000) / 8000
    damping = torch.zeros((), requires_grad=True)
    optimiser = torch.optim.SGD([damping], 1000)
    for _ in range(12):
        t30 = analyze_response(response * (-damping * time).exp(), 8000).broadband["t30"]
        optimiser.zero_grad()
        (t30 - 0.3).square().sum().backward()
        optimiser.step()
    assert t30.item() == pytest.approx(0.3, rel=0.02)


def test_follows_device_and_precision():
    assert analyze_response(tone_decay().double(), RATE).values["t30"].dtype == torch.float64
    assert analyze_response(tone_decay().half(), RATE).values["t30"].dtype == torch.float32
    found = analyze_response(torch.empty(2, 800, device="meta"), 2000)
    assert {value.device.type for value in found.values.values()} == {"meta"}


@pytest.mark.parametrize(
    "options", [{"bands": "sixth"}, {"smoothing": "mean"}, {"median_window": 0}, {"rate": 48}]
)
def test_wrong_settings_are_refused(options):
    with pytest.raises(InputError):
        analyze_response(tone_decay(), **{"rate": RATE, **options})


def test_agrees_with_pyrato():
    pyfar, pyrato = pytest.importorskip("pyfar"), pytest.importorskip("pyrato")
    response = noise_decay(0.9, 2.5, floor_db=-60, seed=3).double()
    found = analyze_response(response, RATE)
    bands = pyfar.dsp.filter.fractional_octave_bands(
        pyfar.Signal(response[0].numpy(), RATE), 1, frequency_range=(500, 4000), order=4
    )
    for index, hz in enumerate(TONES):
        curve = pyrato.edc.energy_decay_curve_lundeby(bands[index], smoothing_parameter=hz)
        for name, tolerance in (("T30", 0.02), ("T20", 0.02), ("EDT", 0.04)):
            expected = pyrato.parameters.reverberation_time_linear_regression(curve, name)
            assert at_tones(found, name.lower())[index] == pytest.approx(expected, rel=tolerance)
        clarity = np.squeeze(pyrato.parameters.clarity(curve, 80))
        assert at_tones(found, "c80")[index] == pytest.approx(clarity, abs=0.4)


@pytest.mark.parametrize(("product", "given"), [(14, False), (18, True)])
def test_forward_filters_need_bandwidth_times_time_above_16(product, given):
    t60, time = product / bandwidth(125, 3), torch.arange(2 * RATE) / RATE
    response = (torch.sin(2 * math.pi * 126 * time) * 10 ** (-3 * time / t60))[None]
    found = analyze_response(response, RATE, "third")
    band = found.bands_hz.index(125)
    if given:
        assert found.values["t30"][0, band] == pytest.approx(t60, rel=0.02)
    else:
        assert found.fault("t30", 0, band) == Fault.FILTER
