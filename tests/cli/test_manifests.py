import json
import runpy
from pathlib import Path

import pytest
import torch
from support.corpora import write_lines
from support.decays import RATE, reverberate, save, syllables
from support.measuring import run, run_json

from ddsp_dereverb.io import read_audio, read_entry, read_manifest

DRY = syllables(3)
QUICK = ("--excerpt", 0, "--no-opinion")


@pytest.fixture(autouse=True)
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("dry/talk.wav"), DRY)
    save(Path("wet/talk.wav"), reverberate(DRY, 0.6))
    for name in ("dry", "wet"):
        write_lines(Path(f"data/{name}/wav.scp"), f"talk {name}/talk.wav")
        write_lines(Path(f"data/{name}/segments"), "u1 talk 0 1", "u2 talk 1 3")
    save(Path("u2.wav"), read_audio("wet/talk.wav")[0][:, RATE : 3 * RATE])


def test_a_segment_is_cleaned_as_a_file_of_its_own_would_be():
    write_lines(Path("data/wet/segments"), "bad talk 1", "u2 talk 1 3")
    method = ("--method", "mar")
    result = run(
        "dereverb", "--manifest", "data/wet", "-o", "out", *method, "--json", "--report", "r.html"
    )
    bad, good = json.loads(result.stdout)
    assert result.exit_code == 1 and bad["error_code"] == "bad_line"
    assert bad["error"].startswith("data/wet/segments:1: ")
    assert (good["id"], good["entry"], good["file"]) == (
        "u2",
        "data/wet/segments:2",
        "wet/talk.wav",
    )
    assert "manifest: out/wav.scp (1 of 2 entries)" in result.stderr
    assert "u2" in Path("r.html").read_text("utf-8")
    run_json("dereverb", "u2.wav", "-o", "alone.wav", *method)
    assert torch.equal(read_audio("out/u2.wav")[0], read_audio("alone.wav")[0])


@pytest.mark.parametrize("command", ["dereverb -o out --method mar", "t60"])
def test_a_list_of_pairs_needs_a_column(command):
    write_lines(Path("pairs.scp"), "wet/talk.wav dry/talk.wav")
    refused = run(*command.split(), "--manifest", "pairs.scp")
    assert refused.exit_code == 1 and "--column" in refused.stderr and not Path("out").exists()
    (row,) = run_json(*command.split(), "--manifest", "pairs.scp", "--column", "1")
    assert row["file"] == "wet/talk.wav"
    assert run(*command.split(), "u2.wav", "--column", "1").exit_code == 2


def test_a_table_of_pairs_as_the_reference_is_not_told_to_take_a_column():
    Path("pairs.csv").write_text("noisy,clean\nu2.wav,u2.wav\n")
    result = run("score", "--manifest", "pairs.csv", "--column", "1", "--reference", "pairs.csv")
    assert result.exit_code == 1 and "noisy and clean" in result.stderr
    assert "--column" not in result.stderr


def test_each_stem_gets_a_manifest():
    run_json("separate", "--manifest", "data/wet/wav.scp", "-o", "out")
    manifests = (read_manifest(name) for name in ("data/wet", "out/dialogue", "out/background"))
    for entries in zip(*manifests, strict=True):
        whole, dialogue, background = (read_entry(entry)[0] for entry in entries)
        assert entries[1].path.name == f"{entries[0].id}.dialogue.wav"
        assert torch.allclose(dialogue + background, whole, atol=1e-6)


def test_t60_listens_to_each_segment():
    rooms = [reverberate(syllables(4), t60)[..., : 4 * RATE] for t60 in (0.3, 0.9)]
    save(Path("wet/talk.wav"), torch.cat(rooms, -1))
    save(Path("u2.wav"), rooms[1])
    write_lines(Path("data/wet/segments"), "u1 talk 0 4", "u2 talk 4 8")
    first, second = run_json("t60", "--manifest", "data/wet/wav.scp")
    (alone,) = run_json("t60", "u2.wav")
    assert second["id"] == "u2" and first["t60"] < second["t60"] == alone["t60"]


@pytest.mark.parametrize("reference", ["data/dry/wav.scp", "data/dry", "dry", "cut"])
def test_score_pairs_by_id_or_takes_the_same_stretch(reference):
    save(Path("cut/u2.wav"), DRY[..., RATE:])
    write_lines(Path("data/wet/segments"), "u2 talk 1 3", "u3 lost 0 1")
    result = run("score", "--manifest", "data/wet", "--reference", reference, *QUICK, "--json")
    row, lost = json.loads(result.stdout)
    (alone,) = run_json("score", "u2.wav", "--reference", "cut/u2.wav", *QUICK)
    assert (row["id"], row["si_sdr"]) == ("u2", alone["si_sdr"])
    assert result.exit_code == 1 and lost["error_code"] == "bad_line"


@pytest.mark.parametrize("command", ["dereverb -o out", "separate -o out", "t60", "score"])
def test_a_manifest_given_as_audio_is_told_about_the_option(command):
    write_lines(Path("list.txt"), "u2.wav")
    write_lines(Path("m.jsonl.gz"), {"audio_filepath": "u2.wav"})
    for given in ("data/wet/wav.scp", "data/wet", "list.txt", "m.jsonl.gz"):
        result = run(*command.split(), given)
        assert (
            result.exit_code == 1
            and "--manifest" in result.stderr
            and "is_manifest" in result.codes
        ), given
    assert run(*command.split()).exit_code == 2
    assert run(*command.split(), "u2.wav", "--manifest", "list.txt").exit_code == 2


def test_the_benchmark_plans_real_lines(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/benchmark_manifests.py"))
    script["write_audio"](tmp_path, 1)
    line = script["line_of"]("cuts", "id", script["path_of"](tmp_path, 0))
    script["plan"](write_lines(Path("cuts.jsonl"), line), Path("out"))
