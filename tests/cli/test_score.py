import csv
import io
import sys

import pytest
import torch
from support.decays import reverberate, save, syllables
from support.measuring import room_file, run, run_json

from ddsp_dereverb.metrics.perceptual import SILENT

DRY = syllables(2)
QUICK = ("--excerpt", 0)


def test_a_drier_take_scores_better_than_its_original(tmp_path):
    dry, wet = save(tmp_path / "dry.wav", DRY), save(tmp_path / "wet.wav", reverberate(DRY, 1))
    clean = save(tmp_path / "clean.wav", reverberate(DRY, 0.1))
    (row,) = run_json("score", clean, "--reference", dry, "--before", wet, "--excerpt", 0.3)
    assert min(row["change"][name] for name in ("pesq", "stoi", "estoi", "si_sdr", "srmr")) > 0
    assert min(row["loudness"], row["sharpness"], row["before"]["roughness"]) > 0
    assert row["settings"]["full_scale_spl"] == 94 and row["reasons"] == {}


def test_folders_are_paired_by_name(tmp_path):
    for day, gain in (("monday", 0.1), ("tuesday", 0.01)):
        save(tmp_path / "takes" / day / "a.wav", DRY / gain / 200)
        save(tmp_path / "clean" / day / "a.wav", DRY / 200)
    save(tmp_path / "clean" / "stray.wav", DRY)
    result = run("score", tmp_path / "clean", "--before", tmp_path / "takes", "--csv", *QUICK)
    *paired, stray = csv.DictReader(io.StringIO(result.stdout))
    assert max(float(row["recolouring"]) for row in paired) < 0.1
    assert [float(row["lpa"]) for row in paired] == pytest.approx([-20, -40], abs=0.01)
    assert stray["error"] and "no_namesake" in result.codes and result.exit_code == 1


def test_a_room_adds_its_response_before_and_after(tmp_path):
    take = save(tmp_path / "take.wav", DRY)
    (row,) = run_json("score", take, "--room", room_file(tmp_path), *QUICK)
    assert row["before"]["t60"] == pytest.approx(0.5, rel=0.05)
    assert row["before"]["d50"] < 0.9 and 1 - row["d50"] < (1 - row["before"]["d50"]) / 4


def test_silence_gets_reasons(tmp_path):
    silence, dry = save(tmp_path / "silence.wav", 0 * DRY), save(tmp_path / "dry.wav", DRY)
    result = run("score", silence, "--reference", dry, "--before", dry, *QUICK)
    assert result.exit_code == 0 and "silent" in result.codes
    assert SILENT in result.stdout and "nan" not in result.stdout.split()


def test_the_channel_can_be_chosen(tmp_path):
    pair = save(tmp_path / "pair.wav", torch.stack([0 * DRY, DRY]))
    dry = save(tmp_path / "dry.wav", DRY)
    assert run_json("score", pair, "--reference", dry, "--channel", 2, *QUICK)[0]["si_sdr"] > 60
    refused = run("score", pair, "--channel", 3)
    assert refused.codes == ["bad_setting"] and "channel 3" in refused.stderr


def test_a_missing_extra_costs_only_its_own_measure(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pesq", None)
    dry = save(tmp_path / "dry.wav", DRY)
    (row,) = run_json("score", dry, "--reference", dry, *QUICK)
    assert row["pesq"] is None and "[scores]" in row["reasons"]["pesq"]
    assert row["stoi"] == pytest.approx(1)
