import json
import random

import pytest
import torch
from click.testing import CliRunner
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb.batches.changes import Change
from ddsp_dereverb.cli import main
from ddsp_dereverb.io import write_audio
from ddsp_dereverb.simulation.sounds import synthetic_music


def test_the_change_ignores_level_and_weighs_blocks_by_energy():
    torch.manual_seed(0)
    before = torch.randn(1, 1, 80_000)
    (loud,) = Change.between(before, 3 * (before + 0.1 * torch.randn_like(before)), [0.5])
    (faint,) = Change.between(before / 1000, torch.randn_like(before), [])
    total = Change().plus(loud, 10).plus(faint, 10)
    assert total.decibels == pytest.approx(-20, abs=0.2) and total.music_seconds == 5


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
