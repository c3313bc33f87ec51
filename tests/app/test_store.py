"""The folder that the app keeps: private, versioned, and whole after any end."""

import json
import os
import shutil
from pathlib import Path

import pytest

pytest.importorskip("starlette")

from support.app_tabs import add, finish, opened
from support.decays import RATE, noise, save
from support.measuring import room_file

from ddsp_dereverb.app.server import usual_folder
from ddsp_dereverb.app.store import HEADER, VERSION, open_store
from ddsp_dereverb.errors import FileError

pytestmark = pytest.mark.usefixtures("quick_model")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.read_bytes() for path in files}


def refusal(folder):
    before = contents(folder)
    with pytest.raises(FileError) as refused, open_store(folder):
        pass
    assert contents(folder) == before
    return refused.value.code


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_the_folder_is_its_owners_alone():
    for _ in range(2):
        with open_store(usual_folder()) as store:
            assert store.folder.stat().st_mode & 0o777 == 0o700
        store.folder.chmod(0o755)


def test_a_newer_a_foreign_and_a_busy_folder_are_refused_untouched(tmp_path):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "scratch/notes.txt").write_text("mine")
    assert refusal(tmp_path) == "bad_store"
    (tmp_path / HEADER).write_text(json.dumps({"version": VERSION + 1}))
    assert refusal(tmp_path) == "newer_store"
    with opened(tmp_path / "app"):
        assert refusal(tmp_path / "app") == "app_running"


def test_the_secret_lasts_as_long_as_the_port(tmp_path):
    secrets = []
    for port in (7000, 7000, 7001):
        with open_store(tmp_path) as store:
            store.serve_on(port)
            secrets.append(store.secret)
    assert secrets[0] == secrets[1] != secrets[2]


def fill(tabs, tmp_path):
    add(tabs["measure"], "den.room", source=room_file(tmp_path), use=True)
    tabs["clean"].perform("set_control", {"name": "noise", "index": 2})
    (take,) = add(tabs["clean"], "take.wav")
    finish(tabs["clean"])
    tabs["clean"].perform("leave_untouched", {"take": take, "start": 0, "end": 0.5, "on": True})
    add(tabs["analyse"], "hall.wav", field="file")
    tabs["analyse"].perform("set_field", {"name": "bands", "value": "third"})


def lasting(tabs):
    states = {name: finish(tab) for name, tab in tabs.items()}
    return states["clean"] | {"latest": None, "form": states["analyse"]["form"]}


def test_everything_comes_back_even_if_the_folder_has_moved(tmp_path):
    with opened(tmp_path / "app") as tabs:
        fill(tabs, tmp_path)
        before = lasting(tabs)
    with opened((tmp_path / "app").rename(tmp_path / "moved")) as tabs:
        assert lasting(tabs) == before and not tabs["clean"].store.notices
    assert before["takes"][0]["result"]["untouched"] and before["chosen"]


def test_a_folder_of_version_1_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("folder_1"), tmp_path / "app")
    for name in ("original/take.wav", "result-1/take.clean.wav"):
        save(folder / "clean/a" / name, noise(RATE))
    with opened(folder) as tabs:
        state = finish(tabs["clean"])
        assert not tabs["clean"].store.notices and tabs["clean"].store.port == 7860
    result = state["takes"][0]["result"]
    assert result["warnings"] == ["take.wav: its peaks are limited"]
    marks = [(each["kind"], each["treatment"], each["wanted"]) for each in result["pieces"]]
    assert marks == [("Music", "kept", "lowered"), ("Sound", "lowered", "lowered")]


@pytest.mark.parametrize(
    "junk", [b"", b"\xff\x00", b"[1]", b'{"version": "x", "seconds": [], "noise": 7}']
)
def test_damaged_records_are_named_and_cost_no_recording(tmp_path, junk):
    with opened(folder := tmp_path / "app") as tabs:
        fill(tabs, tmp_path)
    for record in folder.rglob("*.json"):
        record.write_bytes(junk)
    with opened(folder) as tabs:
        notices, state = tabs["clean"].store.notices, finish(tabs["clean"])
        assert len(notices) == 5 and any(line.startswith("take.wav: ") for line in notices)
        (take,), (room,) = state["takes"], state["rooms"]
        assert take["due"] and take["seconds"] == 1 and room["name"] == "den.room"
        tabs["clean"].perform("redo_files", {"takes": [take["id"]]})
        assert finish(tabs["clean"])["takes"][0]["result"]
    assert len(list(folder.rglob("*.clean.wav"))) == 1


def test_a_damaged_warning_costs_only_its_result(tmp_path):
    with opened(folder := tmp_path / "app") as tabs:
        fill(tabs, tmp_path)
    record = json.loads((path := next(folder.glob("clean/*/record.json"))).read_text())
    record["result"]["warnings"] = [{"cod": "limited"}]
    path.write_text(json.dumps(record))
    with opened(folder) as tabs:
        (take,), (notice,) = finish(tabs["clean"])["takes"], tabs["clean"].store.notices
    assert take["due"] and notice.startswith("take.wav: ")


def test_a_damaged_room_and_a_missing_result_are_shown_as_that(tmp_path):
    with opened(folder := tmp_path / "app") as tabs:
        fill(tabs, tmp_path)
    next(folder.rglob("den.room")).write_bytes(b"junk")
    next(folder.rglob("*.clean.wav")).unlink()
    with opened(folder) as tabs:
        state = finish(tabs["clean"])
    (take,), (room,) = state["takes"], state["rooms"]
    assert take["due"] and take["problem"] and not take["result"]
    assert room["verdict"] == "bad" and room["advice"] and not state["chosen"]


def test_what_is_removed_is_gone_from_the_disk_and_the_server(tmp_path):
    with opened(folder := tmp_path / "app") as tabs:
        fill(tabs, tmp_path)
        state, clean = finish(tabs["clean"]), tabs["clean"]
        clean.perform("listen_to_file", {"take": state["takes"][0]["id"]})
        assert b"".join(clean.downloads()["all.zip"])
        clean.perform("remove_files", {"takes": [state["takes"][0]["id"]]})
        tabs["measure"].perform("remove_room", {"room": state["chosen"]})
        tabs["analyse"].perform("clear", {})
        assert {path.name for path in contents(folder)} == {HEADER, "record.json", "sweep.wav"}
        assert not any(name in b"".join(contents(folder).values()) for name in (b"take", b"hall"))
        assert not clean.downloads() and not finish(clean)["chosen"]
