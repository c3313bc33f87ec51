import math

import pytest
import torch
from support.decays import RATE, noise, reverberate, syllables, tone_decay
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.metrics import srmr
from ddsp_dereverb.metrics.scorecard import (
    Clip,
    Hearing,
    Listening,
    loudest_stretch,
    score_clip,
    score_response,
)
from ddsp_dereverb.report.scoring import note_name

QUICK = Listening(excerpt=0)


def sine(hz, seconds):
    return torch.sin(2 * math.pi * hz * torch.arange(round(seconds * RATE)) / RATE)


def test_statistics_of_a_tone():
    tone = torch.cat([0.5 * sine(441, 1), 0.05 * sine(441, 1)]) + 0.001
    scores, _ = score_clip(Clip(tone[None], RATE), None, None, QUICK)
    expected = {"peak": -6, "dc_offset": -60, "max_rms": -9.03, "min_rms": -29.03, "pitch": 441}
    assert {name: scores.values[name] for name in expected} == pytest.approx(expected, abs=0.1)
    assert scores.values["rms"] == pytest.approx(-12, abs=0.02)
    assert scores.values["min_sample"] == pytest.approx(-0.499, abs=1e-4)
    assert (note_name(441), note_name(261.6)) == ("A4", "C4")


def test_signals_are_aligned_and_resampled():
    dry = resample(syllables(rate=8000), 8000, RATE)[None]
    late = Clip(pad(resample(0.5 * dry, RATE, 48_000), (3000, 9000)), 48_000)
    scores, before = score_clip(late, Clip(dry, RATE), Clip(dry, RATE), QUICK)
    assert scores.values["lpa"] == pytest.approx(-6.02, abs=0.02)
    assert min(scores.values["si_sdr"], before.values["si_sdr"]) > 50
    assert scores.values["pesq"] > 4.5


@pytest.mark.parametrize("audio", [torch.zeros(2, RATE), noise(1, 1), noise(1, 900)])
def test_silent_or_short_audio_gets_a_value_or_a_reason(audio):
    clip = Clip(audio, RATE)
    scores, _ = score_clip(clip, Clip(syllables()[None], RATE), clip, Listening())
    assert {"pesq", "stoi", "estoi", "srmr", "loudness", "sharpness"} <= set(scores.reasons)
    for name, value in scores.values.items():
        assert math.isfinite(value) == (name not in scores.reasons)


def test_srmr_falls_with_reverberation_at_any_rate_and_level():
    dry = syllables()
    values = [srmr(audio, RATE) for audio in (dry, reverberate(dry, 0.4), reverberate(dry, 1.5))]
    assert values == sorted(values, reverse=True)
    assert srmr(1e-8 * resample(dry, RATE, 44_100), 44_100) == pytest.approx(values[0], rel=0.01)


def test_the_sounds_that_define_the_psychoacoustic_units(capsys):
    pytest.importorskip("mosqito")
    tone = math.sqrt(2) * sine(1000, 1)
    steady = Hearing(tone, RATE, full_scale_spl=60)
    assert steady.loudness() == pytest.approx(4, rel=0.1)
    assert steady.sharpness() == pytest.approx(1, rel=0.1)
    beating = tone * (1 + sine(70, 1)) / math.sqrt(1.5)
    assert Hearing(beating, RATE, full_scale_spl=60).roughness() == pytest.approx(1, rel=0.15)
    assert capsys.readouterr().out == ""


def test_the_excerpt_is_the_loudest_stretch():
    audio = pad(noise(2 * RATE), (7 * RATE, RATE))
    assert loudest_stretch(audio, RATE, 2) == slice(7 * RATE, 9 * RATE)


def test_t60_falls_back_on_a_shorter_fit():
    noisy = tone_decay() + 0.015 * noise(1, 2 * RATE)
    scores = score_response(Clip(noisy, RATE), 0)
    assert [scores.values["t60"], scores.values["d50"]] == pytest.approx([0.8, 0.578], rel=0.02)
