import math

import pytest
import torch
from support import rooms
from support.decays import noise
from support.rooms import RATE, record, sweep, taps
from torch.nn.functional import pad

from ddsp_dereverb import InputError, Room
from ddsp_dereverb.acoustics.response import response_from_inverse, response_from_sweep
from ddsp_dereverb.dsp.convolution import convolve, fit_length, resample
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.sweeps import exponential_sweep, inverse_filter, linear_chirp


def accuracy(response, true=None):
    """How closely a response matches the true one from 200 Hz to 3 kHz, in dB."""
    weight = band_weight(torch.fft.rfftfreq(2 * RATE, 1 / RATE), 200, 3000)
    pair = (pad(taps() if true is None else true, (200, 0)), response)
    return rooms.closeness(
        *(torch.fft.irfft(torch.fft.rfft(x, 2 * RATE) * weight, 32 * RATE) for x in pair)
    )


PLAYED = {
    "ours": sweep(),
    "linear, many periods": pad(linear_chirp(RATE, 1.5, 20, 3900).repeat(4), (0, RATE))[None],
    "periods with gaps": pad(exponential_sweep(RATE, 1.5, 50, 3800), (0, RATE)).repeat(3)[None],
    "falling": pad(exponential_sweep(RATE, 2, 50, 3800).flip(0), (0, RATE))[None],
    "stereo with a silent side": torch.cat([0 * sweep(), sweep()]),
}


@pytest.mark.parametrize("played", PLAYED.values(), ids=PLAYED)
def test_any_sweep_gives_the_response(played):
    recorded = pad(record(played[-1:], taps()), (1234, 0))
    assert accuracy(response_from_sweep(recorded, played, RATE).response) > 30


@pytest.mark.parametrize(
    "mishap",
    [
        lambda x: x[:, round(0.7 * RATE) :],  # started late, so the latency is negative
        lambda x: x[:, : round(2.8 * RATE)],  # stopped early
        lambda x: 0.2 - 1e-3 * x,
    ],
)
def test_ordinary_mishaps_cost_little(mishap):
    recorded = mishap(record(sweep(), taps()))
    assert accuracy(response_from_sweep(recorded, sweep(), RATE).response) > 28


def test_loudspeaker_distortion_is_left_out():
    played = sweep(3 * RATE, end_hz=3900)
    distorted = resample(played + 0.3 * played**2 + 0.3 * played**3, 3 * RATE, RATE)
    measured = response_from_sweep(
        record(distorted, taps()), resample(played, 3 * RATE, RATE), RATE
    )
    assert accuracy(measured.response) > 25


def test_periods_still_add_up_when_the_clocks_differ():
    played = PLAYED["periods with gaps"]
    recorded = resample(record(played, taps()), 40_000, 40_001)
    assert accuracy(response_from_sweep(recorded, played, RATE).response) > 20


def test_an_inverse_filter_serves_too():
    played = pad(exponential_sweep(RATE, 3, 60, 3500), (0, RATE))[None]
    measured = response_from_inverse(
        record(played, taps()), inverse_filter(RATE, 3, 60, 3500), RATE
    )
    assert accuracy(measured.response) > 25
    assert measured.band_hz == pytest.approx((60, 3500), rel=0.1)


WRONG = {
    "noise": noise(1, 5 * RATE),
    "speech": record(rooms.voice(), taps()),
    "a longer sweep": record(sweep(duration=2.5), taps()),
    "a linear sweep": record(sweep(linear=True), taps()),
    "a response": taps(),
}


@pytest.mark.parametrize("recorded", WRONG.values(), ids=WRONG)
def test_another_recording_is_refused(recorded):
    with pytest.raises(InputError) as refused:
        Room.from_sweep(recorded, sweep(), RATE)
    assert refused.value.code in ("not_the_sweep", "another_sweep", "is_speech", "is_impulse")


def test_a_sweep_is_not_taken_for_a_response():
    with pytest.raises(InputError) as refused:
        Room.from_response(record(sweep(), taps()), RATE)
    assert refused.value.code == "is_sweep"


def test_a_good_measurement_gives_the_figures_and_no_warning():
    room = rooms.profile()
    assert room.t60 == pytest.approx(0.5, rel=0.1)
    assert room.band_hz[0] < 50 and room.band_hz[1] > 3800
    assert room.decay_range_db > 55 and not room.warnings


def test_warnings_say_what_to_do():
    clipped = Room.from_sweep((6 * record(sweep(), taps())).clamp(-1, 1), sweep(), RATE)
    assert clipped.warnings[0].code == "clipped"
    noisy = Room.from_sweep(record(sweep(), taps(), snr_db=8), sweep(), RATE)
    assert noisy.warnings[0].code == "noisy_decay"
    assert math.isnan(noisy.t60) or noisy.t60 == pytest.approx(0.5, rel=0.3)


def test_channels_keep_their_delay_and_copies_collapse():
    pair = torch.cat([pad(taps(), (0, 9)), pad(taps(1), (9, 0))])
    room = Room.from_sweep(record(sweep(), pair), sweep(), RATE)
    assert room.response.abs().argmax(-1).diff() == 9
    recorded = fit_length(convolve(sweep(), taps()), 5 * RATE)
    for second in (recorded, 0 * recorded):
        assert Room.from_sweep(torch.cat([second, recorded]), sweep(), RATE).channels == 1


def test_a_part_of_the_sweep_that_was_missed_is_not_trusted():
    room = Room.from_sweep(record(sweep(), taps())[:, round(1.5 * RATE) :], sweep(), RATE)
    assert room.band_hz[0] == pytest.approx(20 * (3920 / 20) ** 0.5, rel=0.15)
    assert room.warnings[0].code == "started_late"


def test_talk_after_the_sweep_and_a_hissing_spare_channel_change_nothing():
    recorded = record(torch.cat([sweep(), rooms.voice(3)], -1), taps(), snr_db=60)
    room = Room.from_sweep(torch.cat([recorded, 3e-4 * noise(*recorded.shape)]), sweep(), RATE)
    assert room.channels == 1 and room.decay_range_db > 55 and not room.warnings


def test_clipping_is_noticed_after_a_converter_has_rounded_it():
    clipped = (8 * record(sweep(2 * RATE, end_hz=3900), taps(rate=2 * RATE))).clamp(-1, 1)
    room = Room.from_sweep(resample(clipped, 2 * RATE, RATE), sweep(end_hz=3900), RATE)
    assert room.warnings[0].code == "clipped"


def test_a_profile_moves_as_a_tensor_does():
    room = rooms.profile()
    moved = room.to("meta", torch.float64)
    for tensor in (moved.response, moved.cepstral, moved.ratio):
        assert (tensor.device.type, tensor.dtype) == ("meta", torch.float64)
    assert moved.t60 == room.t60 and room.response.dtype == torch.float32


@pytest.mark.parametrize(
    ("played", "rate", "code"),
    [
        (sweep().numpy(), RATE, "bad_shape"),
        (torch.stack([sweep()] * 2), RATE, "bad_shape"),
        (sweep() * math.nan, RATE, "not_finite"),
        (0 * sweep(), RATE, "silent"),
        (sweep()[:, :0], RATE, "silent"),
        (sweep(), 8, "bad_rate"),
    ],
)
def test_what_was_played_is_checked_as_the_recording_is(played, rate, code):
    for calibrate in (Room.from_sweep, Room.from_inverse):
        with pytest.raises(InputError) as refused:
            calibrate(sweep(), played, rate)
        assert refused.value.code == code


def test_what_was_played_may_be_whole_numbers():
    room = Room.from_sweep(record(sweep(), taps()), (2**15 * sweep()).short(), RATE)
    assert room.t60 == pytest.approx(rooms.profile().t60, rel=0.03)
