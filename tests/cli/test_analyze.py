import csv
import io
import json
import os

import pytest
import torch
from support.decays import RATE, noise_decay, save, syllables, tone_decay
from support.measuring import AWKWARD_NAME, record, room_file, room_response, run, run_json

from ddsp_dereverb.acoustics.faults import Fault
from ddsp_dereverb.dsp.sweeps import exponential_sweep, inverse_filter
from ddsp_dereverb.io import write_response


def test_json_has_a_list_per_parameter_and_a_reason_per_null(tmp_path):
    response = torch.cat([tone_decay(), torch.zeros(1, 2 * RATE)])
    (result,) = run_json("analyze", save(tmp_path / "pair.wav", response), "--bands", "third")
    sounding, silent = result["channels"]
    assert sounding["t30"][result["bands_hz"].index(1000)] == pytest.approx(0.8, rel=0.01)
    assert sounding["broadband"]["t30"] == pytest.approx(0.8, rel=0.01)
    assert silent["t30"] == [None] * len(result["bands_hz"])
    assert set(silent["reasons"]["t30"]) == {Fault.SILENT.value}


def test_a_sweep_recording_gives_the_values_of_its_response(tmp_path):
    response, sweep = room_response(), (RATE, 2, 40, 7800)
    recorded = save(tmp_path / "take.wav", record(exponential_sweep(*sweep), response))
    (expected,) = run_json("analyze", save(tmp_path / "response.wav", response))
    for arguments in (
        [recorded, "--sweep", save(tmp_path / "sweep.wav", exponential_sweep(*sweep))],
        [recorded, "--inverse", save(tmp_path / "inverse.wav", inverse_filter(*sweep))],
        [recorded, "--sweep-range", 40, 7800, 2],
        [room_file(tmp_path)],
    ):
        (found,) = run_json("analyze", *arguments)
        for name, tolerance in (("t20", 0.02), ("c50", 0.3)):
            values = [result["channels"][0][name][2:] for result in (found, expected)]
            assert values[0] == pytest.approx(values[1], abs=tolerance), arguments


def test_the_table_explains_its_gaps(tmp_path):
    path = save(tmp_path / "noisy.wav", noise_decay(floor_db=-40))
    result = run("analyze", path, "--smoothing", "median", "--window-ms", 50, "--hilbert")
    assert result.exit_code == 0
    assert "broadband" in result.stdout and "45 dB" in result.stdout
    assert "IACC" not in result.stdout


def test_csv_keeps_names_as_text_and_numbers_as_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / AWKWARD_NAME, noise_decay())
    rows = list(csv.DictReader(io.StringIO(run("analyze", AWKWARD_NAME, "--csv").stdout)))
    assert {row["file"] for row in rows} == {f"'{AWKWARD_NAME}"}
    assert rows[-1]["band_hz"] == "broadband"
    assert float(rows[-1]["drr"]) < 0 and rows[-1]["iacc_late"] == ""


def test_a_bad_file_costs_no_other_its_result(tmp_path):
    (tmp_path / "text.wav").write_text("no audio")
    good = save(tmp_path / "good.wav", noise_decay())
    result = run("analyze", tmp_path / "text.wav", tmp_path / "gone.wav", good, "--json")
    assert result.exit_code == 1
    assert ["error" in row for row in json.loads(result.stdout)] == [True, True, False]
    assert len(result.stderr.splitlines()) == 2


def test_speech_is_not_taken_for_a_response_without_a_warning(tmp_path):
    (row,) = run_json("analyze", save(tmp_path / "a.wav", syllables()))
    assert row["warning_codes"] == ["is_speech"] and row["t60"] is None


@pytest.mark.parametrize("bands", ["octave", "third"])
def test_the_summary_and_the_transmission_index(bands, tmp_path):
    path = save(tmp_path / "a.wav", noise_decay(1.0, 2.0))
    quiet, noisy = (
        run_json("analyze", path, "--bands", bands, *more)[0] for more in ([], ["--snr-db", 0])
    )
    assert quiet["t60"] == pytest.approx(1.0, rel=0.06)
    indices = [row["channels"][0]["broadband"]["sti"] for row in (quiet, noisy)]
    assert indices == pytest.approx([0.59, 0.36], abs=0.03)


@pytest.mark.parametrize(
    "options",
    [
        "--csv --json",
        "--sweep a --inverse b",
        "--sweep-range 900 20 3",
        "--window-ms 9",
        "--report a.wav",
    ],
)
def test_wrong_calls(options):
    assert run("analyze", "a.wav", *options.split()).exit_code == 2


@pytest.mark.skipif(os.name == "nt", reason="Windows has no mode bits")
@pytest.mark.parametrize("name", ["hall.wav", "hall.sofa"])
def test_outputs_are_as_private_as_the_response(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_response(name, room_response(), RATE)
    (tmp_path / name).chmod(0o600)
    run_json("calibrate", "--ir", name, "-o", "a.room", "--save-response", "a.wav")
    run_json("analyze", name, "--save-response", "b.sofa")
    assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600] * 4
