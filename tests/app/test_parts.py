"""What the app does behind its page."""

import socket
import threading
import urllib.request
from concurrent.futures import CancelledError

import pytest
import torch
from support.decays import RATE, noise, save, syllables
from support.measuring import record, room_response, run, run_json

pytest.importorskip("gradio")

from ddsp_dereverb.acoustics.excitation import describe_excitation
from ddsp_dereverb.app import analyse, listening, measure, runs
from ddsp_dereverb.app.interface import TABS
from ddsp_dereverb.app.server import running_app
from ddsp_dereverb.app.widgets import Workspace
from ddsp_dereverb.batches.notes import ALL_MUSIC
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.from_files import read_at_rate
from ddsp_dereverb.io.atomic import check_output
from ddsp_dereverb.report.findings import sentence


def test_the_app_starts_beside_a_proxy_and_never_calls_it(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        for name in ("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with running_app() as address, direct.open(address) as answer:
            assert b"ddsp-dereverb" in answer.read()
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


def test_the_page_may_only_name_files_of_the_workspace(tmp_path):
    (tmp_path / "app").mkdir()
    workspace, other = Workspace(tmp_path / "app"), save(tmp_path / "other.wav", noise(100))
    assert workspace.own(str(workspace.sweep)) == workspace.sweep
    for path in (other, tmp_path / "app/../other.wav"):
        with pytest.raises(InputError, match="drop it in again"):
            workspace.own(str(path))


def test_the_time_left_follows_the_pace_and_closing_ends_the_run(tmp_path, monkeypatch):
    now, waiting = [0.0], threading.Event()
    monkeypatch.setattr(runs, "monotonic", lambda: now[0])

    def work(inputs, output, options):
        options.on_progress(0, 100)
        now[0] = 5.0
        options.on_progress(25, 100)
        waiting.set()
        options.cancel.wait()
        raise CancelledError

    started = runs.BackgroundRun(work, [], tmp_path)
    waiting.wait()
    now[0] = 7.0
    assert started.seconds_left == 13 and not started.ended
    runs.end_runs(tmp_path)
    assert started.ended and started.error is None


def test_versions_are_played_equally_loud_but_a_cleaned_pause_stays_quiet():
    sound = 0.1 * noise(1, 2 * RATE)
    same, quiet, silent = listening.equally_loud([sound, sound / 2, sound / 100, 0 * sound], RATE)[
        1:
    ]
    torch.testing.assert_close(same, sound)
    assert quiet.std() < sound.std() / 20 and not silent.any()


def test_the_measure_tab_says_what_a_file_is_and_where_to_take_it(tmp_path):
    def advice(audio, here=False):
        path = save(tmp_path / "upload.wav", audio)
        (line,) = measure.judge_room(workspace, {"path": str(path), "here": here})["advice"]
        return line

    workspace = Workspace(tmp_path)
    heard = record(read_at_rate(workspace.sweep, RATE, 60), room_response())
    broken = torch.cat([heard[:, : 9 * RATE], heard[:, 9 * RATE + 800 :]], -1)
    assert advice(broken).startswith("A dropout")
    for times in (2, 101):
        assert "drop it on the Clean tab" in advice(syllables().repeat(times))
    assert "a clap or a .room” on the Analyse tab" in advice(room_response())
    assert advice(syllables(), here=True) == measure.UNHEARD
    assert advice(0.1 * noise(1, 15 * RATE)) == measure.OTHER_SOUND
    assert advice(record(measurement_sweep(RATE, 2), room_response())) == measure.OTHER_SWEEP


@pytest.mark.parametrize(("third", "grade"), [(0, "good"), (0.03, "fair"), (0.2, "bad")])
def test_the_page_and_the_command_give_one_verdict_with_its_causes(tmp_path, third, grade):
    workspace = Workspace(tmp_path)
    played = 2 * read_at_rate(workspace.sweep, RATE, 60)
    take = save(tmp_path / "take.wav", record(played - 4 * third * played**3, room_response()))
    page = measure.judge_room(workspace, {"path": str(take)})
    (row,) = run_json("calibrate", take, "--sweep", workspace.sweep, "-o", tmp_path / "a.room")
    assert page["verdict"] == row["verdict"] == grade
    assert page["advice"] == list(map(sentence, row["warnings"]))
    assert ("distort" in str(page["advice"])) == (grade != "good")


def test_the_page_words_a_remedy_for_its_own_user(tmp_path):
    workspace, name = Workspace(tmp_path), "take; `2` --track.wav"
    with pytest.raises(InputError) as short:
        describe_excitation(noise(1, 100), RATE)
    with pytest.raises(InputError) as taken:
        check_output(workspace.sweep)
    line = workspace.explain(FileError(name, short.value.message))
    assert line == f"{name}: {short.value.cause}; drop in the sweep that was played"
    assert workspace.explain(taken.value) == "sweep.wav: already exists"
    assert workspace.plainly([ALL_MUSIC])[0].endswith("measure the room on the Measure tab")


def test_the_help_line_names_every_tab():
    (line,) = (line for line in run("--help").output.splitlines() if line.startswith("  app "))
    assert all(name.lower() in line.lower() for name in TABS)


@pytest.mark.parametrize("title", ["* Impulse Response data saved by REW V5.31", "* Kitchen"])
def test_a_rew_file_is_described_as_the_response_that_it_is(tmp_path, title):
    taps = room_response()[0].tolist()
    header = [f"{len(taps)} // Response length", "6.25E-5 // Sample interval (seconds)"]
    (tmp_path / "a.txt").write_text("\n".join([title, *header, "* Data start", *map(str, taps)]))
    details = analyse.file_details(tmp_path / "a.txt")
    assert details == "a.txt: an impulse response, 16000 Hz, 1.01 s"
