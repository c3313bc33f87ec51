"""Levels, loudness and the choice of channels."""

import random

import numpy as np
import pyloudnorm
import pytest
import torch
from scipy import signal
from support.audio_files import StandInDereverb, StandInSeparator, load, noise, run, save

from ddsp_dereverb.batches import BatchOptions, separate_files
from ddsp_dereverb.batches.levels import LoudnessMeter, limited, with_true_peaks
from ddsp_dereverb.batches.survey import TimeCodeFinder
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.simulation import synthetic_voice

RATE = 16000


def syllables(seed=0, seconds=6, rate=RATE):
    time = np.arange(seconds * rate) / rate
    return noise(seconds, rate=rate, seed=seed)[:, 0] * np.sin(9 * time + 2 * seed).clip(0) ** 2


def in_room(dry, seed):
    response = noise(0.6, rate=RATE, seed=seed)[:, 0] * np.logspace(0, -3, round(0.6 * RATE))
    return signal.fftconvolve(dry, response / np.linalg.norm(response))[: len(dry)]


def time_code(seconds, rate, frames_per_second=25):
    random, count = np.random.default_rng(0), round(seconds * frames_per_second) + 1
    sync = np.tile([0, 0, *[1] * 12, 0, 1], (count, 1))
    bits = np.c_[random.random((count, 64)) < 0.2, sync].ravel()
    halves = np.cumsum(np.c_[np.ones_like(bits), bits]) % 2 - 0.5
    return 0.5 * halves[(np.arange(seconds * rate) * 160 * frames_per_second / rate).astype(int)]


def scaling(*gains):
    return StandInDereverb(lambda audio, _: audio * torch.tensor(gains)[:, None])


def cleaned(tmp_path, samples, model, rate=RATE, subtype=None, **options):
    (result,) = run(
        save(tmp_path / "a.wav", samples, rate, subtype), tmp_path / "b.wav", model, **options
    )
    assert result.error is None
    return load(tmp_path / "b.wav"), result


def test_hot_float_keeps_its_level(tmp_path):
    output, _ = cleaned(tmp_path, 40 * syllables(), scaling(0.5))
    np.testing.assert_allclose(output[:, 0], 40 * syllables(), atol=1e-5)


def test_stems_that_must_be_lowered_say_so(tmp_path):
    loud = 1.03 * syllables() / np.abs(syllables()).max()
    source, options = save(tmp_path / "a.wav", loud, RATE), BatchOptions(subtype="PCM_24")
    (result,) = separate_files(source, tmp_path / "out", StandInSeparator(), options)
    assert result.warnings[0].code == "lowered_to_fit" and "0.3 dB" in result.warnings[0]


def test_hot_float_is_lowered_for_an_integer_output_and_that_is_said(tmp_path):
    (result,) = run(save(tmp_path / "a.wav", 40 * syllables(), RATE), tmp_path / "b.flac")
    assert np.abs(load(tmp_path / "b.flac")).max() == pytest.approx(0.999, abs=1e-5)
    assert result.warnings[0].code == "lowered_to_fit"


PAIR = [in_room(syllables(), 1), 0.3 * in_room(syllables(), 2)]
SETUPS = {
    "pair": (PAIR, [0, 0]),
    "room and lapel": ([PAIR[0], syllables()], [0, 1]),
    "two talkers": ([PAIR[0], in_room(syllables(1), 2)], [0, 1]),
    "pair and lapel": ([*PAIR, syllables()], [0, 0, 1]),
}


@pytest.mark.parametrize("setup", SETUPS)
def test_arrays_share_a_gain_and_other_microphones_keep_their_level(tmp_path, setup):
    channels, groups = map(np.array, SETUPS[setup])
    losses = [0.3, 0.5, 0.9][: len(groups)]
    output, result = cleaned(tmp_path, channels.T, scaling(*losses))
    for group in set(groups):
        mine = groups == group
        assert output.var(0)[mine].sum() == pytest.approx(channels.var(1)[mine].sum(), rel=1e-4)
        assert np.ptp(np.array(result.channel_gains_db)[mine]) < 1e-6
    as_tensors = scaling(*losses)(torch.from_numpy(channels), RATE)
    np.testing.assert_allclose(as_tensors.T, output, atol=1e-4)


@pytest.mark.parametrize(("setup", "link"), [("pair", False), ("two talkers", True)])
def test_linking_can_be_set(tmp_path, setup, link):
    _, result = cleaned(tmp_path, np.array(SETUPS[setup][0]).T, scaling(0.25, 0.5), link=link)
    assert np.ptp(result.channel_gains_db) == pytest.approx(0 if link else 6.02, abs=0.01)


@pytest.mark.parametrize("hertz", [4, 25])
def test_rumble_that_is_removed_does_not_come_back_as_voice(tmp_path, hertz):
    voice = syllables()
    take = voice + 2 * voice.std() * np.sin(2 * np.pi * hertz * np.arange(len(voice)) / RATE)
    model = StandInDereverb(lambda audio, _: torch.from_numpy(voice).to(audio).expand_as(audio))
    model.block = 30.0
    lufs = pyloudnorm.Meter(RATE).integrated_loudness
    for output in (cleaned(tmp_path, take, model)[0], model(torch.from_numpy(take), RATE).numpy()):
        assert lufs(output) == pytest.approx(lufs(take), abs=0.9)


def test_peaks_between_samples_are_found_wherever_the_pieces_end():
    tone = np.sin(np.pi / 2 * (np.arange(2000) + 0.5))[:, None]  # its samples reach 0.71
    peaks = np.concatenate([x for _, x in with_true_peaks(iter(np.split(tone, [700, 1301])))])
    np.testing.assert_allclose(peaks[100:-100].reshape(-1, 2).max(1), 1, atol=2e-3)


def test_no_makeup(tmp_path):
    output, result = cleaned(tmp_path, syllables(), scaling(0.5), makeup=False)
    np.testing.assert_allclose(output[:, 0], 0.5 * syllables(), atol=1e-7)
    assert result.gain_db == 0


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_32", "DOUBLE", "ULAW"])
def test_other_channels_pass_bit_for_bit(tmp_path, subtype):
    samples, model = noise(2.5, 3, RATE, level=0.5).clip(-1, 1), StandInDereverb(mix=0.5)
    output, result = cleaned(tmp_path, samples, model, subtype=subtype, channels=[2])
    same = (output == load(tmp_path / "a.wav")).all(0)
    assert same.tolist() == [gain is None for gain in result.channel_gains_db] == [1, 0, 1]
    assert {shape[1] for shape in model.shapes} == {1}
    (result,) = run(tmp_path / "a.wav", tmp_path / "c.wav", channels=[4])
    assert result.error.code == "no_such_channel" and "4" in result.error.cause


def test_time_code_is_never_touched(tmp_path):
    samples = np.c_[time_code(2, 48000), syllables(0, 2, 48000)]
    output, result = cleaned(tmp_path, samples, StandInDereverb(), 48000, loudness=-30)
    assert np.array_equal(output[:, 0], samples[:, 0]) and result.warnings[0].code == "time_code"
    (result,) = separate_files(tmp_path / "a.wav", tmp_path / "stems", StandInSeparator())
    dialogue, background = map(load, result.outputs)
    assert np.array_equal(dialogue[:, 0], samples[:, 0]) and not background[:, 0].any()
    (result,) = run(tmp_path / "a.wav", tmp_path / "c.wav", channels=[1])
    assert result.status == "copied" and np.array_equal(load(tmp_path / "c.wav"), load(result.file))


@pytest.mark.parametrize(("rate", "speed"), [(16000, 24), (44100, 29.97), (48000, 25), (96000, 30)])
def test_time_code_is_told_from_sound(rate, speed):
    code, time = time_code(1, rate, speed), np.arange(rate) / rate
    analogue = signal.sosfilt(signal.butter(1, (100, 7000), "band", fs=rate, output="sos"), code)
    sounds = [
        syllables(0, 1, rate),
        np.sin(2 * np.pi * 1000 * time),
        signal.square(2 * np.pi * 1000 * time),
        np.sin(2 * np.pi * 1000 * time) + np.sin(2 * np.pi * 2000 * time),
        signal.sosfilt(
            signal.butter(2, (900, 2100), "band", fs=rate, output="sos"), noise(1, rate=rate)[:, 0]
        ),
        0 * time,
    ]
    finder = TimeCodeFinder(rate, 2 + len(sounds))
    finder.add(
        np.c_[code, 0.1 * analogue + noise(1, rate=rate, level=1e-3)[:, 0], np.transpose(sounds)]
    )
    assert finder.channels == [0, 1]


@pytest.mark.parametrize("rate", [16000, 44100, 48000])
def test_loudness_of_the_standards_tone_and_of_gated_sound(rate):
    def lufs(samples, mask=0):
        meter = LoudnessMeter(rate, range(samples.shape[1]), mask)
        for piece in np.array_split(samples, 7):
            meter.add(piece)
        return meter.lufs

    tone = np.sin(2 * np.pi * 997 * np.arange(2 * rate) / rate)[:, None]
    assert lufs(tone) == pytest.approx(-3.01, abs=0.01 if rate == 48000 else 0.1)
    assert lufs(tone * [0, 0, 0, 1, 1, 0], 0x3F) == pytest.approx(lufs(tone) + 1.49, abs=0.01)
    gated = np.c_[syllables(0, 6, rate), syllables(1, 6, rate)]
    gated[3 * rate :] *= 0.05
    assert lufs(gated) == pytest.approx(pyloudnorm.Meter(rate).integrated_loudness(gated), abs=0.2)


@pytest.mark.parametrize(
    ("level", "subtype", "target"), [(1, "PCM_24", -23), (1e-4, "FLOAT", -15), (1, "PCM_16", -14)]
)
def test_target_loudness_is_reached_without_clipping(tmp_path, level, subtype, target):
    samples = level * syllables(0, 4, 48000)
    output, result = cleaned(tmp_path, samples, scaling(0.5), 48000, subtype, loudness=target)
    assert pyloudnorm.Meter(48000).integrated_loudness(output) == pytest.approx(target, abs=0.2)
    assert np.abs(signal.resample_poly(output, 4, 1)).max() < 10 ** (-1 / 20)
    assert ("limited" in [each.code for each in result.warnings]) == (target > -23)


def test_true_peaks_stay_under_the_hosts_limit_after_lossy_coding(tmp_path):
    take = synthetic_voice(4, 48000, random.Random(0)).numpy()
    run(save(tmp_path / "a.wav", take, 48000), tmp_path / "b.mp3", scaling(1.0), loudness=-12)
    peak = np.abs(signal.resample_poly(load(tmp_path / "b.mp3"), 4, 1)).max()
    assert -3.5 < 20 * np.log10(peak) < -1


def test_a_loudness_out_of_reach_is_said(tmp_path):
    output, result = cleaned(tmp_path, syllables(), scaling(1.0), RATE, "PCM_16", loudness=-5)
    reached = float(result.warnings[0].split("reaches only ")[1].split()[0])
    assert pyloudnorm.Meter(RATE).integrated_loudness(output) == pytest.approx(reached, abs=0.3)


def test_silence_has_no_loudness(tmp_path):
    output, result = cleaned(tmp_path, np.zeros(RATE), scaling(1.0), loudness=-16)
    assert not output.any() and result.warnings[0].code == "loudness_not_set"


def test_limiter_eases_in_across_pieces_and_leaves_the_rest():
    samples = np.full((RATE, 1), 0.5)
    samples[7981:8022, 0] += 1.5 * signal.windows.hann(41)
    gain = np.concatenate(list(limited(iter(np.split(samples, 2)), 1.0, RATE))) / samples
    assert gain[8001] == pytest.approx(0.5, abs=1e-3) and np.abs(np.diff(gain[:, 0])).max() < 0.002
    np.testing.assert_allclose(np.r_[gain[:7000], gain[9000:]], 1)


@pytest.mark.parametrize(
    "options",
    [{"channels": []}, {"track": 0}, {"loudness": 16}, {"keep_video": True, "format": "flac"}],
)
def test_senseless_options_are_refused(options):
    with pytest.raises(InputError):
        BatchOptions(**options)
