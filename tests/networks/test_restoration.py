import pytest
import torch
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.networks.features import position
from ddsp_dereverb.networks.restoration import RestorationNetwork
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


def test_a_state_dict_carries_the_layout_of_the_bands():
    narrow, wide = (RestorationNetwork(16, 1, 8, 12, wide_treble=each) for each in (False, True))
    take = resample(TAKE, RATE, 16_000)
    for saved in (narrow, wide):
        other = RestorationNetwork(16, 1, 8, 12, wide_treble=saved is narrow)
        other.load_state_dict(saved.state_dict())
        assert other.settings == saved.settings
        assert torch.equal(other(take, 16_000), saved(take, 16_000))


def test_wide_treble_has_the_stated_bands():
    assert [int(position(hz, True)) + 1 for hz in (3800, 8000, 24_000)] == [100, 108, 112]
    assert position(3800, True) == position(3800, False)
