import pytest
import torch
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb.dsp.levels import declip
from ddsp_dereverb.metrics import si_sdr


def test_clipped_peaks_come_back_and_nothing_else_changes():
    take = record(voice(), taps())
    clipped = take.clamp(-0.15, 0.15)
    restored, untouched = declip(torch.cat([clipped, take]), RATE).split(1)
    assert si_sdr(take, restored) > si_sdr(take, clipped) + 6
    assert torch.equal(restored[take.abs() < 0.15], take[take.abs() < 0.15])
    assert torch.equal(untouched, take)


@pytest.mark.parametrize("limits", [(-0.15, None), (None, 0.15)])
def test_one_clipped_side_is_found(limits):
    take = record(voice(), taps())
    clipped = take.clamp(*limits)
    assert si_sdr(take, declip(clipped, RATE)) > si_sdr(take, clipped) + 6
