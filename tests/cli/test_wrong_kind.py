"""Each command does the right thing with a file, or says what it is and where to take it."""

import json
import shutil

import pytest
from support import rooms
from support.decays import save
from support.measuring import run, run_json
from torch.nn.functional import pad

from ddsp_dereverb import Room
from ddsp_dereverb.io import save_room, write_response


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, speech = tmp_path_factory.mktemp("kinds"), rooms.record(rooms.voice(), rooms.taps())
    sounds = {
        "speech": speech,
        "episode": speech.repeat(1, 15),
        "impulse": rooms.record(pad(rooms.taps(), (4000, 30_000)), rooms.taps()[:, :99], 70),
        "played": rooms.sweep(),
        "sweep": rooms.record(rooms.sweep(), rooms.taps()),
    }
    for name, audio in sounds.items():
        save(folder / f"{name}.wav", audio, rooms.RATE)
    save_room(rooms.profile(), folder / "a.room")
    shutil.copy(folder / "a.room", folder / "profile.wav")
    write_response(folder / "impulse.sofa", rooms.taps(), rooms.RATE)
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


# The code of each kind, and the command or the flag that takes it.
PLACES = {
    "speech": ("is_speech", "`t60`"),
    "episode": ("is_speech", "`t60`"),
    "impulse": ("is_impulse", "calibrate --ir"),
    "sweep": ("is_sweep", "--sweep"),
    "profile": ("is_profile", "dereverb --room"),
}
WRONG = {
    "analyze {}": "speech episode sweep",
    "analyze {} --sweep played.wav": "speech impulse",
    "calibrate {} --sweep played.wav -o new.room": "speech impulse profile",
    "calibrate sweep.wav --sweep {} -o new.room": "speech impulse profile",
    "calibrate --ir {} -o new.room": "speech episode sweep profile",
    "t60 {}": "impulse sweep profile",
    "score {} --excerpt 0 --no-opinion": "impulse sweep profile",
    "dereverb {} -o clean --method mar": "impulse sweep profile",
    "dereverb speech.wav -o clean --room {}": "speech impulse sweep",
    "separate {} -o stems": "sweep profile",
}


@pytest.mark.parametrize(
    ("call", "name"), [(call, name) for call, names in WRONG.items() for name in names.split()]
)
def test_the_wrong_kind_of_file_is_named_with_its_place(call, name, folder):
    result = run(*call.format(f"{name}.wav").split())
    (line,) = (x for x in result.stderr.splitlines() if x.startswith(("error", "warning")))
    code, where = PLACES[name]
    assert f"{name}.wav: " in line and code in result.codes and where in line
    assert "louder" not in line and not (folder / "new.room").exists()


def test_the_wrong_kind_gives_no_figures(tmp_path):
    report = tmp_path / "a.html"
    for row in run_json("analyze", "speech.wav", "sweep.wav", "--report", report):
        (channel,) = row["channels"]
        assert {*channel["t20"], *channel["c50"], channel["broadband"]["edt"]} == {None}
    assert "but a sweep" in report.read_text("utf-8")
    rows = run_json("t60", "sweep.wav", "impulse.wav")
    assert [(row["t60"], row["reason_code"]) for row in rows] == [
        (None, "is_sweep"),
        (None, "is_impulse"),
    ]
    result = run("analyze", "speech.wav", "--save-response", tmp_path / "a.wav")
    assert result.exit_code == 1 and not (tmp_path / "a.wav").exists()


def test_profiles_and_responses_are_known_by_their_content():
    named, unnamed = run_json("analyze", "a.room", "profile.wav")
    assert named["channels"] == unnamed["channels"]
    (row,) = json.loads(run("t60", "impulse.sofa", "--json").stdout)
    assert row["error_code"] == "is_impulse"


def test_a_profile_that_is_not_usable_says_so_wherever_it_is_used(tmp_path):
    clipped = (6 * rooms.record(rooms.sweep(), rooms.taps())).clamp(-1, 1)
    take, profile = save(tmp_path / "loud.wav", clipped, rooms.RATE), tmp_path / "loud.room"
    result = run("calibrate", take, "--sweep", "played.wav", "-o", profile)
    assert "Not usable" in result.stdout and "clipped" in result.codes
    (row,) = run_json("analyze", take, "--sweep", "played.wav")
    expected = Room.from_sweep(clipped, rooms.sweep(), rooms.RATE).warnings
    assert row["warning_codes"] == [each.code for each in expected]
    options = ("-o", tmp_path / "a.wav", "--room", profile, "--method", "inverse")
    result = run("dereverb", "speech.wav", *options)
    assert "unusable_room" in result.codes and expected[0].cause in result.stderr
