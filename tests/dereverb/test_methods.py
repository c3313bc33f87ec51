import pytest
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb import Dereverb, InputError
from ddsp_dereverb.pretrained import default_chain, load_shipped


def test_quick_is_the_small_network_alone():
    take = record(voice(), taps())[None]
    quick = Dereverb(method="quick").process(take, RATE)
    alone = Dereverb(method="neural", tuned=load_shipped("dereverb")).process(take, RATE)
    assert quick.methods == ["quick"] and quick.audio.equal(alone.audio)


def test_quick_refuses_what_it_cannot_honour():
    with pytest.raises(InputError, match="cannot set the noise apart"):
        Dereverb(method="quick", noise_reduction=10)
    for tuned in (default_chain(), default_chain().network):
        with pytest.raises(InputError, match=r"whole chain|cannot use these weights"):
            Dereverb(method="quick", tuned=tuned)
