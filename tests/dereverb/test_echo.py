import pytest
import torch
from support.rooms import RATE, record, taps, voice
from torch.nn.functional import pad

from ddsp_dereverb import Dereverb
from ddsp_dereverb.dereverb.echoes import find_echo, without_echoes
from ddsp_dereverb.metrics import si_sdr

DRY = record(voice(5), torch.ones(1, 1), snr_db=55)


def repeated(sound, seconds, gain=0.35):
    return sound + gain * pad(sound, (round(seconds * RATE), 0))[:, : sound.shape[-1]]


@pytest.mark.parametrize(("seconds", "gain"), [(0.06, 0.35), (0.22, -0.35), (0.5, 0.6)])
def test_a_repeat_is_found_and_taken_out(seconds, gain):
    take = repeated(DRY, seconds, gain)
    delay, distinct = find_echo(take, RATE)
    assert distinct and abs(int(delay) - seconds * RATE) <= 1
    assert si_sdr(DRY, without_echoes(take, RATE)) > si_sdr(DRY, take) + 6


def test_rows_without_an_echo_stay_as_they_are():
    rows = torch.cat([DRY, record(voice(5), taps()), 0 * DRY, repeated(DRY, 0.2)])
    assert torch.equal(without_echoes(rows, RATE)[:3], rows[:3])


def test_a_host_beside_a_guest_with_an_echo_is_given_none():
    host = record(voice(5, seed=1), torch.ones(1, 1), snr_db=55)
    found = without_echoes(torch.cat([host, repeated(DRY, 0.3)], -1), RATE).chunk(2, -1)
    assert si_sdr(host, found[0]) > 25 and si_sdr(DRY, found[1]) > 15


def test_the_default_takes_a_late_repeat_out():
    take = repeated(pad(DRY[:, : 4 * RATE], (0, RATE)), 0.45) + 1e-4 * DRY.flip(-1)[:, : 5 * RATE]
    tail = slice(round(4.05 * RATE), round(4.45 * RATE))
    assert Dereverb()(take, RATE)[:, tail].std() < 0.1 * take[:, tail].std()
