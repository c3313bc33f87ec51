import subprocess
import sys

import pytest
import soundfile
from support import rooms
from support.decays import noise, save
from support.measuring import run, run_json
from support.rooms import RATE
from support.speech import WHISPER, fetched

from ddsp_dereverb.cli import main
from ddsp_dereverb.dereverb import DecayedDeconvolution
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.io import read_audio, save_weights
from ddsp_dereverb.metrics.recognition import Recogniser, word_errors
from ddsp_dereverb.report.demo import VOICE


@pytest.fixture
def studio(tmp_path, monkeypatch):
    """A sweep at 16 kHz, and its recording and a take at 8 kHz."""
    monkeypatch.chdir(tmp_path)
    assert run("sweep", "sweep.wav", "--rate", 16_000, "--duration", 3).exit_code == 0
    played = resample(*read_audio("sweep.wav"), RATE)
    save(tmp_path / "recorded.wav", rooms.record(played, rooms.taps()), RATE)
    save(tmp_path / "take.wav", rooms.record(rooms.voice(), rooms.taps()), RATE)
    return tmp_path


def test_sweep_calibrate_dereverb(studio):
    (room,) = run_json("calibrate", "recorded.wav", "--sweep", "sweep.wav", "-o", "studio.room")
    assert room["t60"] == pytest.approx(0.5, rel=0.1) and room["warnings"] == []
    save_weights(DecayedDeconvolution(decay=30.0), "tuned.safetensors")
    for options in ([], ["--weights", "tuned.safetensors", "--overwrite"]):
        (row,) = run_json("dereverb", "take.wav", "-o", "clean", "--room", "studio.room", *options)
        assert row["method"] == "calibrated"
        assert rooms.closeness(rooms.voice(), read_audio("clean/take.wav")[0]) > 12


def test_calibrate_from_a_response(studio):
    save(studio / "ir.wav", 0.3 * rooms.taps(), RATE)
    result = run("calibrate", "--ir", "ir.wav", "-o", "ir.room", "--report", "ir.html")
    assert all(words in result.stdout for words in ("T60", "Usable band", "Decay range"))
    assert (studio / "ir.html").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "codes", "named"),
    [
        ("take.wav --sweep sweep.wav -o a.room", 1, ["is_speech"], "take.wav: "),
        ("recorded.wav --sweep gone.wav -o a.room", 1, ["no_such_file"], "gone.wav: "),
        ("recorded.wav --sweep sweep.wav -o sweep.wav --overwrite", 1, ["is_input"], "sweep.wav: "),
        ("recorded.wav -o a.room", 2, [], "--sweep"),
    ],
)
def test_calibrate_refuses_in_one_line_and_writes_nothing(studio, arguments, status, codes, named):
    before = {path: path.read_bytes() for path in studio.iterdir()}
    result = run("calibrate", *arguments.split())
    assert (result.exit_code, result.codes) == (status, codes)
    assert named in result.stderr.splitlines()[-1]
    assert {path: path.read_bytes() for path in studio.iterdir()} == before


def test_t60_goes_on_past_files_without_an_answer(studio):
    save(studio / "hiss.wav", 0.1 * noise(1, 5 * RATE), RATE)
    save(studio / "dry.wav", rooms.voice().roll(300, -1), RATE)
    take, hiss = run_json("t60", "take.wav", "hiss.wav")
    assert take["t60"] == pytest.approx(0.5, rel=0.3) and len(take["octaves"]) == 6
    assert hiss["t60"] is None and hiss["reason_code"] == "steady"
    assert run_json("t60", "take.wav", "--dry", "dry.wav")[0]["t60"] == pytest.approx(0.5, rel=0.3)
    result = run("t60", "gone.wav", "take.wav")
    assert result.exit_code == 1 and "gone.wav" in result.stderr and "take.wav" in result.stdout


def test_the_demo_measures_a_gain(tmp_path):
    (result,) = run_json("demo", "-o", tmp_path)
    before, after = result["si_sdr_db"]
    assert result["method"] == "calibrated" and after > before + 12
    assert {"before.wav", "after.wav", "demo.png"} <= {path.name for path in tmp_path.iterdir()}


def test_the_demos_voice_says_its_title_and_is_labelled_as_synthetic():
    with soundfile.SoundFile(VOICE) as file:
        assert file.comment.startswith("Synthetic speech")
        title = file.title
    (heard,) = Recogniser(fetched(WHISPER), "en")(*read_audio(VOICE))
    assert word_errors(title, heard)[0] == 0


def test_help_does_not_import_torch():
    code = f"""
import sys
from ddsp_dereverb.cli import main
for command in {[[], *([name] for name in main.commands)]}:
    main([*command, "--help"], standalone_mode=False)
sys.exit("torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
