import pytest
import torch
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.pretrained import default_chain

TAKE = record(voice(2), taps())


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_it_does_the_same_at_every_rate(rate):
    network = default_chain().network
    higher = resample(network(resample(TAKE, RATE, rate), rate), rate, RATE)
    assert si_sdr(network(TAKE, RATE), higher[:, : TAKE.shape[-1]]) > 12


def test_it_does_not_depend_on_level_or_polarity():
    network = default_chain().network
    assert si_sdr(network(TAKE, RATE), -1000 * network(-TAKE / 1000, RATE)) > 50


def test_an_inverted_version_of_zeros_is_the_same_as_none():
    network = default_chain().network
    torch.testing.assert_close(network(TAKE, RATE, 0 * TAKE), network(TAKE, RATE))
