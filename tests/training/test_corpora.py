"""Folders and manifests as the data of `train` and `evaluate`."""

import json
import os
from pathlib import Path

import pytest
import torch
from support import media, rooms
from support.decays import noise, save
from support.measuring import run, run_json
from support.rooms import RATE
from support.training import OWN, attempt, command, train

from ddsp_dereverb.errors import AudioWarning
from ddsp_dereverb.io import read_audio, save_room
from ddsp_dereverb.metrics import srmr
from ddsp_dereverb.training import corpus
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.corpus import Corpus, Rooms, load
from ddsp_dereverb.training.evaluate import make_scenes

pytestmark = pytest.mark.usefixtures("elsewhere")
NAME = "my talk, (1).jsonl"


@pytest.fixture
def talk(tmp_path):
    """One file, of which the manifest gives seconds 1 to 3 to Ann and 4 to 7 to Bo."""
    path = str(save(tmp_path / "talk.wav", 0.3 * rooms.voice(8) + 0.01 * noise(1, 68_000), RATE))
    lines = [
        {"audio_filepath": path, "offset": 1, "duration": 2, "speaker": "Ann", "text": "one"},
        {"audio_filepath": path, "offset": 4, "duration": 3, "speaker": "Bo", "text": "two"},
    ]
    Path(NAME).write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    return read_audio(path)[0]


def test_offsets_and_speakers_are_honoured(talk, monkeypatch):
    pieces = [Corpus(NAME, split).pieces[0] for split in ("train", "validation")]
    found = {piece.group: load(piece, RATE) for piece in pieces}
    assert found["Ann"].equal(talk[:, RATE : 3 * RATE]) and found["Bo"].equal(
        talk[:, 4 * RATE : 7 * RATE]
    )
    monkeypatch.setattr(corpus, "PIECE_SECONDS", 1)
    cut = [piece for piece in Corpus(NAME, "all").pieces if piece.group == "Bo"]
    assert load(cut[1], RATE).equal(talk[:, 5 * RATE : 6 * RATE]) and cut[0].text is None


def test_a_file_that_was_replaced_is_read_again():
    for level in (0.25, 0.5):
        os.utime(save(Path("a.wav"), torch.full((1, RATE), level), RATE), (level, level))
        assert load(Corpus("a.wav").pieces[0], RATE).mean() == pytest.approx(level, abs=1e-3)


def test_a_kaldi_folder_with_bad_lines(talk, tmp_path):
    Path("data").mkdir()
    Path("data/wav.scp").write_text(f"a {tmp_path}/talk.wav\nb touch ran |\nc gone.wav\n")
    Path("data/segments").write_text(
        "u1 a 0 1\nu2 a 2 3\nu3 b 0 1\nu4 c 0 1\nu5 a 20 21\nu6 a 7 30\n"
    )
    Path("data/utt2spk").write_text("u1 Ann\nu2 Bo\n")
    with pytest.warns(AudioWarning) as caught:
        pieces = Corpus("data", "all").pieces
    assert [piece.group for piece in pieces] == ["Ann", "Bo"] and not Path("ran").exists()
    found = {each.message.message.path.split(": ")[1]: each.message.code for each in caught}
    assert [found[f"data/segments:{line}"] for line in (5, 6)] == ["beyond_the_file"] * 2
    assert len(caught) == 4 and "is_command" in found.values()
    assert sum("gone.wav" in str(each.message) for each in caught) == 1


def test_a_list_is_grouped_as_its_folder_would_be_and_may_name_profiles(tmp_path):
    paths = [save(tmp_path / f"v/{n}/x/a.wav", rooms.voice(1), RATE) for n in ("p1", "p2")]
    Path("list.txt").write_text("\n".join(map(str, paths)))
    assert [piece.group for piece in Corpus("list.txt", "all").pieces] == ["p1", "p2"]
    save_room(rooms.profile(), "v/studio.room")
    Path("list.txt").write_text(f"v/studio.room\n{paths[0]}\n")
    assert [piece.group for piece in Rooms("list.txt", "all").pieces] == ["studio", "p1"]
    Path("list.txt").write_text("v/studio.room\n")
    assert [piece.group for piece in Rooms("list.txt", "all").pieces] == ["studio"]


def test_the_flag_and_the_key_are_one_run(talk):
    (by_flag,), by_key = command(*OWN, "--manifest", NAME), train(*OWN, f"data.speech={NAME}")
    assert by_flag == by_key | {"overrides": []}
    assert by_key["validation_loss"] != train(*OWN)["validation_loss"]


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["--manifest", "talk.wav"], "bad_manifest"),
        (["--manifest", NAME, "data.speech=."], "bad_setting"),
        (["data=paired", f"data.pairs={NAME}"], "no_such_folder"),
    ],
)
def test_mistakes_get_one_line(talk, arguments, code):
    result = attempt(*OWN, *arguments)
    assert result.exit_code == 1 and result.codes == [code] and len(result.stderr.splitlines()) == 1


def test_evaluate_scores_each_entry_and_goes_on_after_a_bad_one(talk):
    Path(NAME).write_text("{broken\n" + Path(NAME).read_text())
    settings = ["data=recordings", "methods=[unprocessed]", "metrics=[srmr]", "--json"]
    result = run("evaluate", "--manifest", NAME, *settings)
    bad, first, second = json.loads(result.stdout)[0]["items"]
    assert result.exit_code == 1 and f"{NAME}:1" in bad["error"] and first["id"] != second["id"]
    assert second["srmr"] == pytest.approx(float(srmr(talk[0, 4 * RATE : 7 * RATE], RATE)))


@pytest.mark.parametrize("data", ["calibrated", "live_talker"])
def test_scenes_can_hold_whole_utterances_with_their_text(talk, data):
    settings = [f"data={data}", f"data.speech={NAME}", "data.seconds=null", f"data.rate={RATE}"]
    scenes = make_scenes(compose("evaluate", settings)[0], True)
    (target,) = (x["target"][0] for x in (mix() for _, mix in scenes[:2]) if x["text"] == "two")
    said = talk[:, 4 * RATE : 7 * RATE]
    assert torch.cosine_similarity(target[0, 16:][: 3 * RATE], said[0], 0) > 0.9
    (result,) = run_json("evaluate", *settings, "scenes=null", "methods=[mar]", "metrics=[si_sdr]")
    assert len(result["items"]) == 2


@pytest.mark.filterwarnings("ignore::ddsp_dereverb.errors.AudioWarning")
def test_pieces_of_a_phones_and_of_a_joined_file_are_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(corpus, "PIECE_SECONDS", 1)
    (tmp_path / "a.m4a").write_bytes(media.encode("mp4", "aac", media.sound(3)))
    (tmp_path / "b.mp3").write_bytes(2 * media.encode("mp3", "libmp3lame", media.sound(1.5)))
    with pytest.warns(AudioWarning):
        pieces = Corpus(str(tmp_path), "all", by_file=True).pieces
    for path in tmp_path.glob("?.m*"):
        loaded = [load(piece, media.RATE) for piece in pieces if piece.path == path]
        assert len(loaded) == 2 and torch.cat(loaded, 1).equal(
            read_audio(path)[0][:, : 2 * media.RATE]
        )
