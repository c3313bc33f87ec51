"""The lists that the server holds, worked through the actions that the page asks for."""

import io
import shutil
import subprocess
import threading
import zipfile
from concurrent.futures import CancelledError

import pytest

pytest.importorskip("starlette")

from support.app_tabs import add, finish, opened

from ddsp_dereverb.app import clean
from ddsp_dereverb.app.bench import Run
from ddsp_dereverb.batches.options import Piece
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io.reader import AudioReader

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")


@pytest.fixture
def bench(tabs, quick_model):
    return tabs["clean"]


@pytest.fixture
def stuck(monkeypatch):
    """A run with "stuck.wav" sets this, and lasts until it is cancelled."""
    begun, real = threading.Event(), clean.dereverb_files

    def work(inputs, output, model, options):
        if any(path.name == "stuck.wav" for path in inputs):
            begun.set()
            options.cancel.wait()
            raise CancelledError
        real(inputs, output, model, options)

    monkeypatch.setattr(clean, "dereverb_files", work)
    return begun


def test_uploads_get_their_own_names_back_and_stay_in_their_folder(bench):
    add(bench, "a & b.wav", "A & B.mp3", "../up.wav", ".hidden.wav")
    names = ["a & b.wav", "A & B (2).mp3", "_up.wav", "hidden.wav"]
    assert [take["name"] for take in finish(bench)["takes"]] == names
    assert all(take.folder.parent == bench.folder for take in bench.listed())


def test_names_that_are_too_long_are_shortened_and_cost_no_file(bench):
    long = [250 * "a" + ".wav", 251 * "a" + ".wav", 200 * "録" + ".wav", "b." + 300 * "c"]
    add(bench, *long, "\ud800")
    finish(bench)
    assert [take.result.status for take in bench.listed()] == ["done"] * 5
    assert bench.listed()[2].outputs[0].name == 66 * "録" + ".clean.wav"


def test_a_result_replaces_the_earlier_one_on_the_disk(bench):
    ids, found = add(bench, "take.wav"), []
    for _ in range(2):
        finish(bench)
        found += bench.folder.rglob("*.clean.wav")
        bench.perform("redo_files", {"takes": ids})
    assert len(set(found)) == len(found) == 2


def test_two_windows_download_all_at_once(bench):
    add(bench, "a.wav", "b.wav")
    finish(bench)
    together = zip(*(bench.downloads()["all.zip"] for _ in range(2)), strict=True)
    for pieces in zip(*together, strict=True):
        with zipfile.ZipFile(io.BytesIO(b"".join(pieces))) as archive:
            for output in (take.outputs[0] for take in bench.listed()):
                assert archive.read(output.name) == output.read_bytes()


def test_a_ruling_on_music_can_be_taken_back_and_is_shown_as_it_turned_out(bench):
    def rule(kept):
        request = {"take": id, "start": 0.0, "end": 1.0, "kept": kept}
        (entry,) = bench.perform("rule_on_piece", request)["takes"]
        return entry["due"], entry["result"]["pieces"][0]["wanted"]

    def with_music_kept():
        finish(bench)
        bench.takes[id].result.music = [Piece(0.0, 1.0, "kept")]
        return finish(bench)["takes"][0]["result"]

    (id,) = add(bench, "take.wav")
    with_music_kept()
    assert [rule(False), rule(True), rule(False)] == [
        (True, "lowered"),
        (False, "kept"),
        (True, "lowered"),
    ]
    bench.perform("redo_files", {"takes": [id]})
    assert with_music_kept()["settings"][-1]["words"] == "Music and sounds: kept at 0:00"
    bench.perform("set_control", {"name": "noise", "index": 0})
    with pytest.raises(InputError) as refusal:
        rule(False)
    assert refusal.value.code == "bad_setting"


def test_a_run_that_fails_leaves_the_earlier_result(bench, monkeypatch):
    def full_disk(*_):
        raise OSError("the disk is full")

    ids = add(bench, "take.wav")
    (before,) = finish(bench)["takes"]
    monkeypatch.setattr(clean, "dereverb_files", full_disk)
    bench.perform("redo_files", {"takes": ids})
    state = finish(bench)
    assert state["takes"][0]["result"] == before["result"] and any(bench.folder.rglob("*.clean.*"))
    assert [kind for kind, _ in state["outcome"]] == ["error", "warning"]
    assert state["outcome"][0][1].startswith("take.wav: the disk is full")


def test_removing_a_file_stops_its_work_and_costs_no_other(bench, stuck):
    with bench.lock:  # so that they share a run
        wrong, right = add(bench, "stuck.wav", "right.wav")
    stuck.wait()
    assert bench.perform("remove_files", {"takes": [wrong]})["job"]["names"] == ["right.wav"]
    assert finish(bench)["outcome"] == [] and bench.takes[right].result


def test_a_job_that_the_app_did_not_finish_is_offered_again(tmp_path, stuck, quick_model):
    with opened(tmp_path / "app") as tabs:
        add(tabs["clean"], "done.wav")
        tabs["clean"].workspace.turns.submit(int).result()  # with no page to look at it
        add(tabs["clean"], "stuck.wav")
        stuck.wait()
    with opened(tmp_path / "app") as tabs:
        done, stopped = finish(tabs["clean"])["takes"]
    assert done["result"] and not done["due"]
    assert stopped["due"] and stopped["problem"] and not stopped["failed"]


def test_the_time_left_follows_the_pace(monkeypatch):
    monkeypatch.setattr("ddsp_dereverb.app.bench.monotonic", iter([10, 15, 17]).__next__)
    run = Run([], clean.Settings(), 100)
    run.advance(0, 100)
    assert run.seconds_left(0) is None
    run.advance(25, 100)
    assert run.seconds_left(50) == 23


def made_by_ffmpeg(path, sound="sine=d=1:r=48000"):
    sources = [sound, *["color=d=1:s=32x32"] * (path.suffix == ".mp4")]
    inputs = [word for source in sources for word in ("-f", "lavfi", "-i", source)]
    subprocess.run(["ffmpeg", "-v", "error", *inputs, path], check=True)
    return path


@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "rate", "format", "written"),
    [
        ("a.m4a", 48_000, None, "a.clean.m4a"),
        ("a.opus", 48_000, None, "a.clean.opus"),
        ("a.ogg", 48_000, None, "a.clean.ogg"),
        ("a.mp4", 48_000, None, "a.clean.mp4"),
        ("a.mp4", 48_000, "mp3", "a.clean.mp3"),
        ("a.m4a", 48_000, "wav", "a.clean.wav"),
        ("a.wav", 96_000, "mp3", "a.clean.mp3"),
    ],
)
def test_the_format_is_the_inputs_or_the_chosen_one(bench, tmp_path, name, rate, format, written):
    bench.set_control("format", list(clean.CONTROLS["format"]).index(format))
    (id,) = add(bench, name, source=made_by_ffmpeg(tmp_path / name, f"sine=d=1:r={rate}"))
    assert not finish(bench)["outcome"]
    (output,) = bench.takes[id].outputs
    with AudioReader(output) as reader:
        assert output.name == written and reader.info.seconds == pytest.approx(1, abs=0.05)
        assert bool(reader.decoder and reader.decoder.has_picture) == written.endswith("mp4")
    assert len(bench.perform("listen_to_file", {"take": id})["versions"]) == 2


@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "level", "words"),
    [
        ("a.wav", 0.3, "add up to the original."),
        ("a.mp3", 0.3, "add up to the original."),
        ("a.mp3", 1, "dB quieter"),
        ("a.mp4", 0.3, "do not add up exactly"),
    ],
)
def test_stems_are_said_to_add_up_only_where_they_do(tabs, tmp_path, name, level, words):
    source = made_by_ffmpeg(tmp_path / name, f"anoisesrc=d=1:r=16000:seed=1:a={level}")
    (id,) = add(tabs["separate"], name, source=source)
    finish(tabs["separate"])
    (line,) = tabs["separate"].perform("describe_file", {"take": id})["lines"]
    assert words in line
