"""Many clips in several processes: what one gives, and nothing lost or left behind."""

import json
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import CancelledError

import pytest
import torch
from support.audio_files import StandInDereverb, echoes, load, noise, run, save, tree

from ddsp_dereverb.batches import lanes
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.io import Manifest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture
def takes(tmp_path, monkeypatch):
    """Enough for two lanes. The last has several blocks."""
    monkeypatch.setattr(lanes, "LEAST_JOBS", 4)
    monkeypatch.setattr(lanes, "cores_for", lambda _: 2)
    lengths = [0.05, *[0.5] * 8, 3.3]
    yield [save(tmp_path / f"in/{n}.wav", noise(x, seed=n)) for n, x in enumerate(lengths)]
    assert not multiprocessing.active_children()


def when_writing(monkeypatch, name, action):
    real = Take.write
    monkeypatch.setattr(
        Take, "write", lambda take, x: action() if take.job.source.name == name else real(take, x)
    )


def test_they_give_what_one_process_gives_and_the_model_stays_in_this_one(tmp_path, takes):
    model, reported, progress = StandInDereverb(), [], []
    callbacks = {"on_result": reported.append, "on_progress": lambda *x: progress.append(x)}
    found = run(takes, tmp_path / "lanes", model, batch_size=3, **callbacks)
    expected = run(takes, tmp_path / "one", workers=1)
    for ours, theirs in zip(found, expected, strict=True):
        assert load(ours.outputs[0]) == pytest.approx(load(theirs.outputs[0]), abs=1e-6)
        assert (ours.file, ours.status, ours.warnings) == (
            theirs.file,
            theirs.status,
            theirs.warnings,
        )
    assert found[0].warnings[0].code == "too_short" and max(x[0] for x in model.shapes) == 3
    assert sorted(reported, key=lambda result: result.file) == found
    assert progress == sorted(progress) and progress[-1] == pytest.approx((7.35, 7.35))


def test_segments_of_one_file_keep_their_lines(tmp_path, takes):
    rows = [{"audio_filepath": str(takes[-1]), "offset": n / 4, "duration": 1} for n in range(9)]
    (manifest := tmp_path / "list.jsonl").write_text("\n".join(map(json.dumps, rows)))
    results = run(Manifest(manifest), tmp_path / "out")
    assert [(x.entry.line, x.status) for x in results] == [(n + 1, "done") for n in range(9)]
    assert len((tmp_path / "out/list.jsonl").read_text().splitlines()) == 9


def test_faults_cost_only_their_own_files(tmp_path, takes, monkeypatch):
    class LocalError(Exception):
        """It cannot be pickled."""

    def fail():
        raise LocalError("full")

    def picky(audio, rate):
        return fail() if audio.max() > 0.98 else echoes(audio, rate)

    save(takes[1], 0 * noise(0.5) + 0.99)
    takes[2].write_bytes(b"not audio" * 20)
    when_writing(monkeypatch, "4.wav", fail)
    results = run(takes, tmp_path / "out", StandInDereverb(picky), batch_size=2)
    assert [n for n, result in enumerate(results) if result.error] == [1, 2, 4]
    assert results[2].error.code == "not_audio" and "LocalError" in str(results[4].error)
    assert len(tree(tmp_path / "out")) == 7


def test_a_batch_that_is_too_large_is_halved(tmp_path, takes):
    def small(audio, rate):
        if len(audio) > 2:
            raise torch.OutOfMemoryError
        return echoes(audio, rate)

    results = run(takes, tmp_path / "out", StandInDereverb(small), batch_size=4)
    assert not any(result.error for result in results)
    assert "low_memory" in {warning.code for result in results for warning in result.warnings}


def test_the_files_of_a_lane_that_is_killed_are_failures(tmp_path, takes, monkeypatch):
    here = os.getpid()
    when_writing(
        monkeypatch, "5.wav", lambda: os.getpid() == here or os.kill(os.getpid(), signal.SIGKILL)
    )
    results = run(takes, tmp_path / "out")
    assert {results[n].error.code for n in (5, 7, 9)} == {"unfinished"}
    assert not any(result.error for result in results[::2])


def test_a_cancelled_run_reports_just_the_files_that_it_keeps(tmp_path, takes):
    cancel, reported = threading.Event(), []
    save(takes[3], noise(60))
    with pytest.raises(CancelledError):
        run(
            takes,
            tmp_path / "out",
            cancel=cancel,
            on_result=lambda x: (reported.append(x), cancel.set()),
        )
    kept = tree(tmp_path / "out")
    assert kept == sorted(result.file.name for result in reported) and "3.wav" not in kept


def test_ctrl_c_leaves_only_whole_files(tmp_path, takes):
    def impatient(done, total):
        if done > 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(takes, tmp_path / "out", on_progress=impatient)
    kept = tree(tmp_path / "out")
    assert 0 < len(kept) < len(takes)
    assert all(len(load(tmp_path / "out" / x)) == len(load(tmp_path / "in" / x)) for x in kept)
