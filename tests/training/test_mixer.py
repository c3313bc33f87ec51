"""Scenes that are mixed a batch at a time."""

import pytest
import torch
from support import rooms
from support.accelerator import audit
from support.decays import noise
from support.pretend_cuda import on_cuda, pretend_cuda
from support.rooms import RATE

from ddsp_dereverb import Room
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.training.mixer import SceneMixer, played

NOTHING = ("dry", "hall", "echo", "loud", "pause", "wordless", "two_talkers", "moving", "profiled")
PLAIN = dict.fromkeys((*NOTHING, "device", "made_up"), 0) | {"snr_db": 80, "vary": False}
ALL = {"call_echo": 0.5, "typing": 0.5, "popping": 0.5, "spliced": 0.5, "device": 0.8, "dry": 0.3}
VOICES = [rooms.voice(3, seed=seed) for seed in range(2)]


def mixer(**settings):
    return SceneMixer(RATE, **PLAIN | {"speech": VOICES} | settings)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def decibels(audio, other):
    return 10 * (audio.square().mean(-1) / other.square().mean(-1)).log10()


@pytest.mark.parametrize("rate", [8000, 22_050])
def test_batches_are_whole_finite_and_repeatable(rate):
    sounds = [noise(1, rate // 3), noise(1, 3 * rate)]
    mix = SceneMixer(rate, sounds, sounds, [rooms.taps(rate=rate)], **ALL, made_up=0)
    batch, again, other = (mix(6, 0.7, seeded(seed)) for seed in (0, 0, 1))
    torch.testing.assert_close(batch, again, atol=0, rtol=0)
    assert batch.pop("rate") == rate and not batch["input"].equal(other["input"])
    assert all(x.shape == (6, 1, round(0.7 * rate)) and x.isfinite().all() for x in batch.values())


def test_a_take_is_its_speech_in_the_measured_room_plus_its_noise():
    speech, taps = torch.stack(VOICES), rooms.taps()
    batch = mixer(responses=[taps], measured=1, snr_db=20).augment(speech, seeded())
    voice, onset = batch["input"] - batch["target_noise"], int(taps.abs().argmax())
    assert si_sdr(convolve(speech, taps)[..., onset:][..., : speech.shape[-1]], voice).min() > 25
    assert decibels(voice, batch["target_noise"]) == pytest.approx(20, abs=0.1)
    assert si_sdr(speech, batch["target"]).min() > 8 and not batch["inverted"].any()


def test_simulated_rooms_have_the_decay_and_the_direct_sound_that_were_asked_for():
    mix = mixer(t60=0.6, drr_db=-3)
    dice = mix.dice(8, seeded())
    taps = mix.rooms(dice.happens(0), dice)
    times = torch.tensor([Room.from_response(each, RATE).t60 for each in taps])
    assert times.median() == pytest.approx(0.6, rel=0.1) and not taps[0].equal(taps[1])
    ratios = 10 * (taps[..., 16].square() / taps[..., 17:].square().sum(-1)).log10()
    assert ratios.median() == pytest.approx(-3, abs=1.5)


def test_a_stale_profile_mostly_brings_the_take_nearer_the_target():
    batch = mixer(profiled=1, drr_db=-5)(12, 2, seeded())
    gains = si_sdr(batch["target"], batch["inverted"]) - si_sdr(batch["target"], batch["input"])
    assert gains.median() > 4 and gains.max() > gains.min() + 10


def test_echoes_pauses_and_noise_alone_stay_out_of_the_target():
    dry, echoed = (mixer(dry=1, call_echo=share)(4, 2, seeded()) for share in (0, 1))
    assert (
        si_sdr(dry["target"], dry["input"]).min()
        > 40
        > si_sdr(dry["target"], echoed["input"]).max()
    )
    assert si_sdr(dry["target"], echoed["target"]).min() > 20
    paused = mixer(speech=[noise(1, 4 * RATE)], pause=1)(4, 3, seeded())["target"]
    assert ((paused.abs() < 1e-5).float().mean(-1) > 0.05).all()
    wordless = mixer(wordless=1)(2, 1, seeded())
    assert not wordless["target"].any() and wordless["input"].equal(wordless["target_noise"])


def test_clips_are_drawn_by_their_weights():
    time = torch.arange(RATE) / RATE
    tones = [(torch.sin(2 * torch.pi * hz * time), weight) for hz, weight in ((500, 3), (2000, 1))]
    mix = mixer(speech=tones)
    excerpts = mix.speech(800, mix.dice(400, seeded()), 0)
    assert (torch.fft.rfft(excerpts).abs().argmax(-1) == 50).float().mean() == pytest.approx(
        0.75, abs=0.07
    )


def test_another_speed_is_a_clean_tone_and_nothing_folds_over():
    time = torch.arange(2 * RATE, dtype=torch.float64)[None, None] / RATE
    tones = (torch.sin(2 * torch.pi * 500 * time) + torch.sin(2 * torch.pi * 3500 * time)).float()
    faster = played(tones, RATE, torch.tensor([[[1.3125]]]), torch.ones(RATE + 1))
    assert si_sdr(torch.sin(2 * torch.pi * 656.25 * time[..., :RATE]).float(), faster) > 50


def test_on_a_gpu_it_never_waits_and_a_larger_batch_takes_no_more_operations():
    mix, operations = mixer(noises=VOICES, responses=[rooms.taps()], vary=True), []
    with pretend_cuda() as count:
        on_cuda(mix)
        for items in (1, 3):
            count.clear()
            assert mix(items, 0.5)["input"].is_cuda and not count.blocking
            operations.append(count.operations.total())
    assert operations[0] == operations[1]


def test_a_large_batch_is_within_the_limits_of_accelerators():
    mix = mixer(noises=VOICES, responses=[rooms.taps()], vary=True).to("meta")
    with audit() as found:
        assert mix(256, 6)["input"].is_meta
    assert not found.findings


def test_mixed_precision_changes_nothing():
    mix = mixer(device=1, profiled=0.5)
    with torch.autocast("cpu"):
        batch = mix(2, 0.5, seeded())
    torch.testing.assert_close(batch, mix(2, 0.5, seeded()))


@pytest.mark.parametrize(
    "clip", [torch.zeros(99), torch.full((99,), torch.nan), torch.ones(1, 1, 9), torch.ones(())]
)
def test_a_clip_that_is_no_sound_is_refused(clip):
    with pytest.raises(InputError) as refusal:
        mixer(noises=[clip])
    assert refusal.value.code == "bad_shape"


def test_arrays_are_clips_and_impossible_weights_and_counts_are_refused():
    mix = mixer(speech=[voice.numpy() for voice in VOICES])
    assert mix(1, 0.3, seeded())["input"].equal(mixer()(1, 0.3, seeded())["input"])
    for mistake in (lambda: mix(0, 1), lambda: mixer(speech=[(VOICES[0], -1)])):
        with pytest.raises(InputError) as refusal:
            mistake()
        assert refusal.value.code == "bad_setting"
