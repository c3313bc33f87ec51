import json
from pathlib import Path

import numpy as np
import pytest
from support.audio_files import StandInSeparator, filtered, form, load, noise, save, tree
from support.measuring import run

from ddsp_dereverb import InputError, Separator
from ddsp_dereverb.pretrained import load_shipped


@pytest.fixture(autouse=True)
def programme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return save(Path("in/a.v2.wav"), noise(1.5, channels=2), subtype="PCM_16")


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setattr("ddsp_dereverb.from_files.build_separator", lambda _: StandInSeparator())


def separate(*arguments):
    return run("separate", *arguments)


def test_stems_keep_the_form_and_sum_to_the_input(stand_in, programme):
    Path("in/empty.wav").touch()
    result = separate("in", "-o", "out", "--json")
    outputs = json.loads(result.stdout)[0]["outputs"]
    assert result.exit_code == 1 and "empty" in result.codes and "in/empty.wav: " in result.stderr
    assert outputs == ["out/a.v2.dialogue.wav", "out/a.v2.background.wav"]
    assert [form(path) for path in outputs] == [form(programme)] * 2
    assert np.array_equal(sum(map(load, outputs)), load(programme))


def test_background_db_writes_the_named_file(stand_in, programme):
    assert (
        separate(str(programme), "-o", "out/clear.flac", "--background-db", "-inf").exit_code == 0
    )
    assert tree("out") == ["clear.flac"]
    np.testing.assert_allclose(load("out/clear.flac"), filtered(load(programme)), atol=2**-15)


def test_short_clip_is_all_dialogue(stand_in):
    clip = save(Path("clip.wav"), noise(0.01))
    assert separate("clip.wav", "-o", ".").codes == ["too_short"]
    assert np.array_equal(load("clip.dialogue.wav"), load(clip))
    assert not load("clip.background.wav").any()


@pytest.mark.parametrize("name", ["t60", "default", "dereverb"])
def test_weights_for_another_job_are_refused(name):
    assert separate("in", "-o", "out", "--model", name).codes == ["not_a_separator"]
    with pytest.raises(InputError):
        Separator(load_shipped(name))


def test_unknown_model_is_one_line():
    result = separate("in", "-o", "out", "--model", "nonesuch")
    assert (result.exit_code, tree("out")) == (1, [])
    assert "nonesuch" in result.stderr and result.stderr.count("\n") == 1
