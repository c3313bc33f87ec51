"""What kind of sound a recording holds."""

import ast
import functools
import random
import re
from pathlib import Path

import pytest
import torch
from support.decays import RATE, noise, noise_decay, reverberate, syllables, tone_decay
from support.measuring import through_aac
from support.rooms import record, sweep, taps, voice
from torch.nn.functional import pad

from ddsp_dereverb.acoustics import analyze_response
from ddsp_dereverb.acoustics.events import CLIPPED_IMPULSE
from ddsp_dereverb.acoustics.kinds import Kind, identify_sound
from ddsp_dereverb.acoustics.traits import may_be_test_signal
from ddsp_dereverb.dsp.convolution import convolve, fit_length, resample
from ddsp_dereverb.dsp.sweeps import inverse_filter
from ddsp_dereverb.simulation.sounds import drum_pattern, syllable, synthetic_hit

TAPS = taps(rate=RATE)
CLAP = convolve(noise(1, 400, seed=3) * torch.exp(-torch.arange(400) / 50), TAPS)
CLAP = CLAP / CLAP.abs().max()


def at(seconds, sound):
    return fit_length(pad(sound, (round(seconds * RATE), 0)), 8 * RATE)


def heard(sound):
    return sound + 2e-4 * noise(*sound.shape, seed=9)


@functools.cache
def talk(seconds, seed=0):
    sound = convolve(voice(seconds, RATE, seed), TAPS)
    return sound / sound.abs().max()


def drums():
    rng = random.Random(0)
    return record(drum_pattern([synthetic_hit(RATE, rng)], 8, RATE, rng)[None], TAPS)


FADING = 10 ** (-torch.arange(3 * RATE) / (3 * RATE))
SOUNDS = {
    Kind.SWEEP: {
        "bare": lambda: sweep(RATE),
        "in a room": lambda: record(sweep(RATE), TAPS),
        "in noise": lambda: record(sweep(RATE), TAPS, 5),
        "clipped": lambda: (6 * record(sweep(RATE), TAPS)).clamp(-1, 1),
        "half of one": lambda: record(sweep(RATE), TAPS)[:, : 2 * RATE],
        "fast and linear": lambda: record(sweep(RATE, duration=0.5, linear=True), TAPS),
        "periodic": lambda: record(sweep(RATE, duration=1, periods=3), TAPS),
        "an inverse filter": lambda: inverse_filter(RATE, 2, 40, 7000),
        "after a word": lambda: torch.cat([0.2 * talk(1), record(sweep(RATE), TAPS)], -1),
    },
    Kind.IMPULSE: {
        "a response": lambda: TAPS,
        "a few samples": lambda: TAPS[:, :200],
        "a hall": lambda: noise_decay(4, 5),
        "noisy": lambda: noise_decay(0.5, 6, floor_db=-22),
        "ringing tones": tone_decay,
        "one tone": lambda: torch.sin(0.4 * torch.arange(3 * RATE)) * FADING**10,
        "with an echo": lambda: heard(at(1, TAPS) + at(1.25, 0.6 * TAPS)),
        "a clap": lambda: heard(at(2, CLAP)),
        "three claps": lambda: heard(at(1, CLAP) + at(3, CLAP) + at(5, CLAP)),
    },
    Kind.SPEECH: {
        "dry": lambda: voice(3, RATE),
        "in a room": lambda: heard(talk(3, 1)),
        "a sentence that trails off": lambda: reverberate(syllables() * FADING),
        "one syllable": lambda: record(at(0.3, syllable(RATE, random.Random(2), 140)[None]), TAPS),
    },
    Kind.SWITCHED_NOISE: {"once": lambda: record(at(1, noise(1, 2 * RATE)), TAPS, 60)},
    Kind.OTHER: {
        "silence": lambda: torch.zeros(1, RATE),
        "steady noise": lambda: noise(1, 3 * RATE),
    },
}
CASES = {name: (kind, make) for kind, each in SOUNDS.items() for name, make in each.items()}


@pytest.mark.parametrize(("kind", "make"), CASES.values(), ids=CASES)
def test_each_kind_is_known_at_any_rate_and_level(kind, make):
    audio = make()
    for found in (
        identify_sound(audio, RATE),
        identify_sound(-1e-4 * resample(audio, RATE, 44_100), 44_100),
    ):
        assert found.kind == kind
        assert (found.decay is not None) == (kind in (Kind.IMPULSE, Kind.SWITCHED_NOISE))
        assert not found.decay or CLIPPED_IMPULSE not in found.decay.notes
    if kind in (Kind.SWEEP, Kind.IMPULSE):
        assert identify_sound(torch.atleast_2d(audio), RATE, quick=True).kind == kind


@pytest.mark.parametrize("rate", [8000, 48_000])
def test_a_glance_clears_speech_and_noise(rate):
    room = taps(rate=rate)
    takes = [record(voice(5, rate, seed), room, 40) for seed in range(4)]
    for audio in (*takes, noise(2, 3 * rate)):
        assert not may_be_test_signal(audio.numpy(), rate)


def test_drums_are_left_to_the_blind_estimate():
    assert identify_sound(drums(), RATE).kind in (Kind.OTHER, Kind.SPEECH)


@functools.cache
def clap_alone():
    return analyze_response(CLAP, RATE).values


@pytest.mark.parametrize("level", [0.05, 0.3, 1])
@pytest.mark.parametrize(("before", "after"), [(1, 0), (0, 1), (1, 1)])
def test_a_clap_is_picked_out_of_talk(before, after, level):
    words = before * at(0.2, talk(2)) + after * at(4.4, talk(2.5, 1))
    decay = identify_sound(heard(at(3.5, CLAP) + level * words), RATE).decay
    assert [note.code for note in decay.notes] == ["sounds_left_out"]
    found, true = analyze_response(decay.audio, RATE).values, clap_alone()
    assert found["t20"][0, 3:] == pytest.approx(true["t20"][0, 3:], rel=0.05)
    assert found["c50"][0, 3:] == pytest.approx(true["c50"][0, 3:], abs=0.3)


def test_a_talk_with_a_clap_to_sync_by_is_speech():
    assert identify_sound(heard(at(0.5, CLAP) + at(1.5, 0.5 * talk(6))), RATE).kind == Kind.SPEECH


@pytest.mark.parametrize(
    "saved", [lambda x: x, lambda x: resample(x, RATE, 17_000), lambda x: through_aac(x, RATE)]
)
def test_a_clipped_clap_gets_a_warning(saved):
    for gain, codes in ((1, []), (5, ["clipped_impulse"])):
        audio = saved(0.5 * heard(at(1, gain * CLAP)).clamp(-1, 1)[:, : 3 * RATE])
        assert [note.code for note in identify_sound(audio, RATE).decay.notes] == codes


def test_remedies_name_only_what_the_manual_shows():
    root = Path(__file__).parents[2]
    manual = "".join(path.read_text("utf-8") for path in (root / "docs").glob("*.md"))
    for path in (root / "ddsp_dereverb" / "acoustics").glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [x.value for x in nodes if isinstance(x, ast.Constant) and x not in docstrings]
        assert [name for name in re.findall(r"`(.+?)`", str(texts)) if name not in manual] == []
