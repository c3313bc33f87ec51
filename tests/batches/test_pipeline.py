"""Whatever fails, wherever and whenever, every input ends with exactly one true result."""

import os
import random
import sys
import time

import numpy as np
import pytest
from support.audio_files import StandInDereverb, load, noise, run, save, tree

from ddsp_dereverb.batches.job import Job
from ddsp_dereverb.batches.take import Take

TAKES = 12
# A sample this loud marks a take for the model, which sees no names.
MARK = 0.9
STAGES = ("plan", "survey", "cut", "cut short", "model", "gather", "write", "empty", "garbage")


@pytest.fixture
def restless_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


class Saboteur:
    """Makes each take in `faults` fail at its stage, and every stage dawdle at random."""

    def __init__(self, monkeypatch, faults, rng):
        self.faults, self.rng, self.real_cut = faults, rng, Take.blocks
        self.pauses = {stage: rng.choice([0, 0, 0.001, 0.005]) for stage in STAGES}
        for owner, name, stage, job_of in (
            (Job, "choose_form", "plan", lambda job, *_: job),
            (Take, "__init__", "survey", lambda _, job, *rest: job),
            (Take, "add", "gather", lambda take, *_: take.job),
            (Take, "write", "write", lambda take, *_: take.job),
        ):
            monkeypatch.setattr(owner, name, self.wrapped(getattr(owner, name), stage, job_of))
        monkeypatch.setattr(Take, "blocks", lambda *call: self.cut(*call))

    def reach(self, stage, name=None):
        time.sleep(self.rng.random() * self.pauses[stage])
        if self.faults.get(name) == stage:
            raise self.rng.choice([OSError, ValueError, MemoryError, StopIteration])(stage)

    def wrapped(self, real, stage, job_of):
        def call(*args, **kwargs):
            self.reach(stage, job_of(*args).source.name)
            return real(*args, **kwargs)

        return call

    def cut(self, take, grid):
        for index, block in enumerate(self.real_cut(take, grid)):
            if index == grid.count - 1:
                self.reach("cut", take.job.source.name)
                if self.faults.get(take.job.source.name) == "cut short":
                    return
            yield block

    def model(self, audio, rate):
        self.reach("model")
        if audio.max() >= MARK:
            raise RuntimeError("model")
        return audio


@pytest.mark.parametrize("seed", range(18))
def test_faults_cost_only_their_own_files(tmp_path, monkeypatch, restless_threads, seed):
    rng = random.Random(seed)
    takes = [tmp_path / f"in/{index:02}.wav" for index in range(TAKES)]
    stages = [STAGES[seed % len(STAGES)], *rng.choices(STAGES, k=3)]
    faults = {take.name: stage for take, stage in zip(rng.sample(takes, 4), stages, strict=True)}
    for index, take in enumerate(takes):
        fault, samples = faults.get(take.name), noise(rng.choice([0.3, 0.5, 2.6]), seed=index)
        samples[rng.randrange(len(samples))] = MARK * (fault == "model")
        save(take, samples[:0] if fault == "empty" else samples)
        if fault == "garbage":
            take.write_bytes(b"not audio" * 20)
    model, reported = StandInDereverb(Saboteur(monkeypatch, faults, rng).model), []
    options = {"batch_size": rng.choice([1, 2, 5]), "workers": 3 if seed >= len(STAGES) else None}

    results = run(takes, tmp_path / "out", model, on_result=reported.append, **options)

    assert [result.file for result in results] == takes
    assert sorted(reported, key=lambda result: result.file) == results
    for result in results:
        if result.file.name in faults:
            assert result.status == "failed" and result.error is not None
        else:
            assert result.status == "done"
            np.testing.assert_allclose(load(result.outputs[0]), load(result.file), atol=1e-6)
    assert tree(tmp_path / "out") == [take.name for take in takes if take.name not in faults]


EXPORTS = {
    "rate": (noise(3), 16000),
    "channels": (noise(1.5, channels=2), 8000),
    "sound": (noise(3, seed=1), 8000),
    "length": (noise(1), 8000),
}


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
@pytest.mark.parametrize("in_its_turn", [False, True])
def test_an_input_that_is_exported_again_meanwhile_fails(tmp_path, export, in_its_turn):
    changing, steady = (save(tmp_path / name, noise(3)) for name in ("a.wav", "b.wav"))
    os.utime(changing, (0, 0))
    due = [export]

    def export_once(audio, _):
        while due:
            save(changing, *due.pop())
        return audio

    model, progress = (StandInDereverb(export_once), None) if in_its_turn else (None, export_once)
    first, second = run([changing, steady], tmp_path / "out", model, on_progress=progress)
    assert (first.error.code, second.status, tree(tmp_path / "out")) == (
        "changed",
        "done",
        ["b.wav"],
    )


def test_a_new_rate_is_noticed_under_the_old_size_and_date(tmp_path):
    def export(*_):
        os.utime(save(source, noise(1), 16000), (0, 0))

    os.utime(source := save(tmp_path / "a.wav", noise(1)), (0, 0))
    assert run(source, tmp_path / "out", on_progress=export)[0].error.code == "changed"


def test_a_new_link_to_an_input_is_no_change(tmp_path):
    def link(done, _):
        os.link(source, tmp_path / f"{done}.wav")

    source = save(tmp_path / "a.wav", noise(3))
    assert run(source, tmp_path / "out", on_progress=link)[0].status == "done"


def test_a_model_that_loses_an_item_of_a_batch_costs_no_file(tmp_path):
    takes = [save(tmp_path / f"{index}.wav") for index in range(3)]
    model = StandInDereverb(lambda audio, _: audio[:1])
    results = run(takes, tmp_path / "out", model, batch_size=3)
    assert [result.status for result in results] == ["done"] * 3
