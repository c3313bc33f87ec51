import pytest
import torch
from support.decays import RATE, noise, noise_decay, reverberate, syllables
from torch.nn.functional import pad

from ddsp_dereverb import InputError, Room
from ddsp_dereverb.acoustics import analyze_response
from ddsp_dereverb.acoustics.events import isolate_decay
from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.acoustics.kinds import Kind, identify_sound
from ddsp_dereverb.acoustics.parameters import analyze_interrupted
from ddsp_dereverb.dsp.convolution import convolve, fit_length

TAPS = noise_decay(0.6, 1.0, floor_db=-200)
TRUE = analyze_response(TAPS, RATE).values


def at(seconds, sound=TAPS):
    return fit_length(pad(sound, (round(seconds * RATE), 0)), 6 * RATE)


def heard(sound):
    return sound + 1e-4 * sound.abs().max() * noise(*sound.shape, seed=9)


EXTRAS = {
    "a click": at(0.3, 0.3 * TAPS[:, :40]),
    "a click just before": at(0.94, 0.3 * TAPS[:, :40]),
    "a click louder than the balloon": at(0.7, torch.tensor([[50.0]])),
    "a knock that rings": at(0.6, 0.2 * TAPS),
    "more balloons": at(2.5, 1.1 * TAPS) + at(4.5, 0.8 * TAPS),
    "a door afterwards": at(2.0, 0.1 * TAPS),
}


@pytest.mark.parametrize("extra", EXTRAS.values(), ids=EXTRAS)
def test_other_sounds_are_left_out_with_a_word(extra):
    decay = isolate_decay(heard(at(1) + extra), RATE)
    assert decay.notes[0].code == "sounds_left_out"
    found = analyze_response(decay.audio, RATE).values
    assert found["t20"][0, 3:] == pytest.approx(TRUE["t20"][0, 3:], rel=0.03)
    assert found["c50"][0, 3:] == pytest.approx(TRUE["c50"][0, 3:], abs=0.2)


def test_an_offset_changes_nothing():
    take = heard(at(1))
    decay = isolate_decay(pad(take + 0.5, (0, RATE)), RATE)
    assert not decay.notes
    torch.testing.assert_close(decay.audio, pad(take, (0, RATE)), atol=1e-4, rtol=0)
    assert Room.from_response(take + 0.5, RATE).t60 == pytest.approx(0.6, rel=0.1)


WHOLE = {
    "a response": heard(at(1)),
    "a gap after the direct sound": heard(at(1, torch.tensor([[12.0]])) + at(1.07)),
    "an echo": heard(at(1) + at(1.3, 0.5 * TAPS)),
    "speech": reverberate(syllables())[None],
    "steady noise": noise(1, RATE),
    "silence": torch.zeros(2, RATE),
}


@pytest.mark.parametrize("audio", WHOLE.values(), ids=WHOLE)
def test_anything_else_stays_whole(audio):
    decay = isolate_decay(audio, RATE)
    assert torch.equal(decay.audio, audio) and not decay.notes


@pytest.mark.parametrize(("bursts", "lead", "tolerance"), [(1, 0, 0.15), (5, RATE // 2, 0.07)])
def test_switched_off_noise_gives_reverberation_times_only(bursts, lead, tolerance):
    source = pad(noise(bursts, RATE, seed=1), (lead, RATE)).reshape(1, -1)
    take = heard(convolve(source, TAPS))
    decay = isolate_decay(take, RATE)
    assert len(decay.bursts) == bursts
    found = analyze_interrupted(decay.audio, RATE, decay.bursts)
    for name in ("t20", "t30"):
        assert found.values[name][0, 4:].tolist() == pytest.approx([0.6] * 3, rel=tolerance)
    assert found.values["c50"].isnan().all() and found.fault("edt", 0, 4) == Fault.STEADY_SOURCE
    assert (found.fault("t20", 0, 1) == Fault.SCATTER) == (bursts == 1)
    with pytest.raises(InputError) as refused:
        Room.from_response(take, RATE)
    assert refused.value.code == "is_switched_noise"


@pytest.mark.parametrize(("lead", "gap"), [(0, 0.1), (0, 0.15), (0, 0.45), (1, 0.24)])
@pytest.mark.parametrize("dry_db", [-10, 0, 15])
def test_a_dry_spike_stays_with_the_tail_after_its_pre_delay(lead, gap, dry_db):
    spike = TAPS.norm().view(1, 1) * 10 ** (dry_db / 20)
    kind, decay, _ = identify_sound((at(lead, spike) + at(lead + gap))[:, : 3 * RATE], RATE)
    assert kind == Kind.IMPULSE and not decay.notes
    found = analyze_response(decay.audio, RATE).broadband
    assert found["c50"].item() == pytest.approx(dry_db, abs=0.3)
    assert [found[name].item() for name in ("edt", "t30")] == pytest.approx([0.6] * 2, rel=0.1)


@pytest.mark.parametrize("moved", [3, 500, RATE // 4])
def test_a_response_that_wraps_round_its_buffer_is_joined_up(moved):
    taps = noise_decay(0.6, 1.5)
    taps[0, 0] = 20
    decay = isolate_decay(taps.roll(-moved, -1), RATE)
    assert [note.code for note in decay.notes] == ["wrapped"]
    found, true = (analyze_response(each, RATE).values for each in (decay.audio, taps))
    for name in ("t30", "c50", "drr"):
        assert found[name][0, 2:] == pytest.approx(true[name][0, 2:], abs=0.03)
