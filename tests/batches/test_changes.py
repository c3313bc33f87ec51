import json
import random

import pytest
import torch
from click.testing import CliRunner
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches import BatchOptions, dereverb_files
from ddsp_dereverb.batches.changes import Change
from ddsp_dereverb.cli import main
from ddsp_dereverb.io import read_audio, write_audio
from ddsp_dereverb.simulation.sounds import synthetic_music


def test_the_change_ignores_level_and_weighs_blocks_by_energy():
    torch.manual_seed(0)
    before = torch.randn(1, 1, 80_000)
    (loud,) = Change.between(before, 3 * (before + 0.1 * torch.randn_like(before)), RATE, [0.5])
    (faint,) = Change.between(before / 1000, torch.randn_like(before), RATE)
    total = Change().plus(loud, 10).plus(faint, 10)
    # Half of an added noise's power moves the magnitudes, and half the phases.
    assert total.decibels == pytest.approx(-23, abs=0.2) and total.music_seconds == 5


def test_a_dry_take_is_called_dry_and_a_cleaned_one_gets_no_note():
    assert "dry and quiet" in Change(5, 0, 1, 0.001).notes(None)[0]
    assert Change(5, 0, 1, 0.3).notes(None) == []
    assert "8 s sound like music" in Change(60, 8, 1, 0.3).notes(None)[0]


def test_the_summary_says_why_music_came_out_as_it_went_in(tmp_path):
    write_audio(tmp_path / "in/tune.wav", synthetic_music(4, RATE, random.Random(3))[:1], RATE)
    write_audio(tmp_path / "in/talk.wav", record(voice(2), taps()), RATE)
    arguments = ["dereverb", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--overwrite"]
    assert "tune.wav: came out nearly as it went in, because it sounds like music" in (
        CliRunner().invoke(main, arguments).stdout
    )
    talk, tune = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)
    assert talk["change_db"] > -10 and not talk["notes"]
    assert tune["music_seconds"] == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("loudness", [None, -16])
def test_noise_alone_stays_lowered_and_is_not_called_dry(tmp_path, loudness):
    torch.manual_seed(0)
    hiss = 0.05 * torch.randn(1, 3 * RATE)
    write_audio(tmp_path / "hiss.wav", hiss, RATE)
    options = BatchOptions(loudness=loudness)
    (result,) = dereverb_files(tmp_path / "hiss.wav", tmp_path / "out", Dereverb(), options)
    assert read_audio(result.outputs[0])[0].std() < 0.05 * hiss.std()
    assert "has no speech" in result.notes[0] and bool(result.warnings) == bool(loudness)


def test_one_block_with_a_voice_earns_a_file_its_make_up_gain():
    audio = torch.randn(2, 1, RATE)
    noise, speech = Change.between(audio, audio, RATE, wordless=[True, False])
    assert Change().plus(noise, 3000.1).plus(noise, 27.3).is_noise_alone
    assert not Change().plus(noise, 3000.1).plus(speech, 27.3).is_noise_alone


def test_controls_at_zero_are_given_as_the_reason():
    held_back = Dereverb(noise_reduction=0, reverb_reduction=0).held_back
    assert "neither the room nor the noise" in Change(5, 0, 1, 0).notes(held_back)[0]
