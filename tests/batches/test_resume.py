"""After `resume`, all is as a fresh run would leave it, and nothing else is lost."""

import os
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support.audio_files import (
    StandInDereverb,
    StandInSeparator,
    load,
    noise,
    refused,
    run,
    save,
    warned,
)
from support.corpora import write_lines
from support.rooms import profile

from ddsp_dereverb import Dereverb, Separator
from ddsp_dereverb.batches import BatchOptions, separate_files, shares
from ddsp_dereverb.batches.job import recipe_of
from ddsp_dereverb.errors import AudioWarning
from ddsp_dereverb.io import Manifest, read_entry, read_manifest


@pytest.fixture(autouse=True)
def takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("one/a", "one/b", "two/a", "two/b")):
        save(Path(f"{name}.wav"), noise(seed=seed))


def resume(inputs, **options):
    """With `mix=0` an output is its input."""
    return run(inputs, "out", StandInDereverb(mix=0), resume=True, **options)


def statuses(results):
    return [result.status for result in results]


def listing(path, folder, **fields):
    rows = ({"id": id, "audio_filepath": f"{folder}/{id}.wav", **fields} for id in "ab")
    return Manifest(write_lines(Path(path), *rows))


def sounds(manifest):
    return [read_entry(entry)[0].tolist() for entry in read_manifest(manifest)]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_an_edit_is_noticed_under_the_same_size_and_date():
    resume("one")
    before = Path("one/a.wav").stat()
    save(Path("one/a.wav"), noise() * (np.arange(4000) > 2000)[:, None])
    os.utime("one/a.wav", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert statuses(resume("one")) == ["done", "skipped"]
    assert not load("out/a.wav")[:2000].any()


def test_an_input_that_is_moved_or_touched_is_the_same():
    resume("one")
    shutil.copytree("one", "moved", copy_function=shutil.copyfile)
    assert statuses(resume("moved", batch_size=2, workers=1)) == ["skipped"] * 2


@pytest.mark.parametrize("change", [{"loudness": -20}, {"subtype": "pcm_16"}, {"makeup": False}])
def test_other_options_make_it_again(change):
    resume("one/a.wav")
    assert [resume("one/a.wav", **change)[0].status for _ in range(2)] == ["done", "skipped"]


@pytest.mark.parametrize("kind", ["mp3", "opus"])
def test_an_output_at_another_rate_is_finished_too(kind):
    source = save(Path("a.wav"), noise(rate=96000), 96000)
    assert [resume(source, format=kind)[0].status for _ in range(2)] == ["done", "skipped"]


def test_another_level_of_the_background_makes_it_again():
    options = BatchOptions(resume=True)
    results = [
        separate_files("one/a.wav", "out", StandInSeparator(), options, background_db=level)[0]
        for level in (-20, -20, -10)
    ]
    assert statuses(results) == ["done", "skipped", "done"]


def test_the_recipe_follows_weights_profile_and_settings_but_not_use():
    def recipe(model):
        return recipe_of(model, BatchOptions())

    room, tuned = profile(), Dereverb()
    with torch.no_grad():
        next(tuned.parameters()).flatten()[-1] += 1e-3
    settings = ({"mix": 0.5}, {"noise_reduction": 10}, {"music": "keep"}, {"keep": [(0, 1)]})
    used = [Dereverb(), Dereverb(room), Dereverb(method="quick"), Separator()]
    models = [*used, tuned, Dereverb(method="mar"), *(Dereverb(**each) for each in settings)]
    recipes = list(map(recipe, models))
    assert len(set(recipes)) == len(models) and recipe(Dereverb()) == recipes[0]
    with torch.inference_mode():
        for model in used:
            model.eval()(torch.from_numpy(noise(1).T).float(), 8000)
    assert list(map(recipe, used)) == recipes[: len(used)]


def test_a_segment_whose_times_changed_gets_its_new_sound():
    resume(listing("m.json", "one", offset=0.1, duration=0.2))
    assert statuses(resume(listing("m.json", "one", offset=0.2, duration=0.2))) == ["done"] * 2
    assert sounds("out/m.json") == sounds("m.json")


def test_two_manifests_with_the_same_names_keep_their_own_voices():
    for expected in ("done", "skipped"):
        for name in ("one", "two"):
            assert statuses(resume(listing(f"{name}.json", name))) == [expected] * 2
    assert [sounds(f"out/{x}.json") for x in ("one", "two")] == [
        sounds("one.json"),
        sounds("two.json"),
    ]
    assert statuses(resume(listing("copy.json", "one"))) == ["skipped"] * 2


def test_a_corpus_does_not_inherit_the_tables_of_the_one_before():
    for name in ("one", "two"):
        write_lines(Path(name, "wav.scp"), "u a.wav")
    write_lines(Path("one/text"), "u first")
    write_lines(Path("one/segments"), "u u 0 0.2")
    for name in ("one", "two"):
        resume(Manifest(name))
    assert sounds("out") == sounds("two") and not Path("out/text").exists()


@pytest.mark.parametrize("table", ["wav.scp", "text", "segments"])
def test_the_tables_of_another_corpus_are_never_replaced(table):
    write_lines(Path("one/wav.scp"), "u a.wav")
    write_lines(Path("one/text"), "u mine")
    write_lines(Path("out", table), "x theirs")
    for options in ({}, {"resume": True}, {"overwrite": True}):
        with refused("not_ours"):
            run(Manifest("one"), "out", **options)
        assert contents("out") == {table: b"x theirs\n"}


def test_corrections_to_our_manifest_go_only_with_overwrite():
    resume(manifest := listing("m.json", "one"))
    write_lines(Path("out/m.json"), "corrected")
    with refused("exists"):
        resume(manifest)
    resume(manifest, overwrite=True)
    assert sounds("out/m.json") == sounds("m.json")


@pytest.mark.parametrize("gone", ["one", "one/b.wav"])
def test_a_finished_manifest_outlasts_its_inputs(gone):
    resume(manifest := listing("m.json", "one"))
    before = contents("out")
    Path(gone).rename("unplugged")
    with pytest.warns(AudioWarning) as said:
        assert resume(manifest)[1].status == "failed"
    assert said[0].message.code == "manifest_kept" and contents("out") == before


def test_a_table_of_times_without_ids_outlasts_an_input_too():
    rows = ("path,start,end", "one/a.wav,0.1,0.3", "one/b.wav,0.1,0.3")
    resume(table := Manifest(write_lines(Path("t.csv"), *rows)))
    before = contents("out")
    Path("one/b.wav").unlink()
    with warned("manifest_kept"):
        resume(table)
    assert contents("out") == before


def alone(manifest, rank):
    with pytest.warns(AudioWarning) as said:
        resume(manifest, rank=rank, world_size=2)
    assert said[0].message.code == "rank_missing" and not Path("out/m.json").exists()


@pytest.mark.parametrize("changed", ["out/b.wav", "one/b.wav"])
def test_an_old_note_of_a_rank_does_not_count(changed):
    alone(manifest := listing("m.json", "one"), 1)
    Path(changed).unlink()
    if changed == "one/b.wav":
        save(Path(changed), noise(0.4))
    alone(manifest, 0)
    resume(manifest, rank=1, world_size=2)
    assert sounds("out/m.json") == sounds("m.json")


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize("dies", [False, True])
def test_a_rank_waits_for_its_partner_and_fails_if_that_dies(dies):
    manifest, begun, ended = listing("m.json", "one"), threading.Event(), threading.Event()

    def hold(*_):
        begun.set()
        ended.wait(20)
        threading.Event().wait(0.3)
        if dies:
            raise KeyboardInterrupt

    def partner():
        with suppress(KeyboardInterrupt):
            resume(manifest, rank=1, world_size=2, on_result=hold)

    (thread := threading.Thread(target=partner)).start()
    assert begun.wait(20)
    results = resume(manifest, world_size=2, on_result=lambda _: ended.set())
    thread.join()
    assert [x.error and x.error.code for x in results] == [None, "rank_missing"][: 1 + dies]
    assert Path("out/m.json").exists() != dies


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize("begins", [False, True])
@pytest.mark.parametrize(
    "launcher",
    [("TORCHELASTIC_RUN_ID", "WORLD_SIZE"), ("SLURM_SRUN_COMM_PORT", "SLURM_STEP_NUM_TASKS")],
)
def test_a_launchers_rank_is_waited_for_and_then_counts_as_dead(monkeypatch, launcher, begins):
    for name in launcher:
        monkeypatch.setenv(name, "2")
    monkeypatch.setattr(shares, "LATEST_START_SECONDS", 60 if begins else 0)
    manifest = listing("m.json", "one")
    partner = SimpleNamespace(sleep=lambda _: resume(manifest, rank=1, world_size=2))
    partner.monotonic = time.monotonic
    monkeypatch.setattr(shares, "time", partner)  # so it runs once the first rank waits
    codes = [x.error and x.error.code for x in resume(manifest, world_size=2)]
    assert codes == ([None] if begins else [None, "rank_missing"])
    assert Path("out/m.json").exists() == begins
