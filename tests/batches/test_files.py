"""Long files, batches and levels, with models whose answer for a whole file is known."""

import itertools
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.audio_files import (
    RATE,
    StandInDereverb,
    StandInSeparator,
    echoes,
    filtered,
    form,
    load,
    noise,
    run,
    save,
    tree,
)

from ddsp_dereverb.batches import BatchOptions, separate_files, workers
from ddsp_dereverb.dsp.blocks import SAMPLE_BUDGET, BlockGrid
from ddsp_dereverb.errors import InputError, Message

LENGTHS = (0.52, 3.3, 0.55, 0.2, 1.3, 0.6)


@pytest.fixture
def takes(tmp_path):
    return [
        save(tmp_path / f"in/{i}.wav", noise(seconds, seed=i)) for i, seconds in enumerate(LENGTHS)
    ]


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(1, 400_000), st.floats(0.1, 9), st.floats(0, 3))
def test_blocks_cover_every_frame_once(frames, block, context):
    grid = BlockGrid.of(frames, 2, RATE, block, context)
    kept = [grid.kept(index) for index in range(grid.count)]
    assert [0, *(span.stop for span in kept)] == [*(span.start for span in kept), frames]
    assert all(len(span) >= grid.fade for span in kept[1:])
    assert all(0 < grid.length(index) <= grid.padded for index in range(grid.count))


def test_block_size_depends_on_width_but_not_on_length():
    def padded(minutes, channels=2):
        return BlockGrid.of(minutes * 60 * 48000, channels, 48000, 30, 2).padded

    assert padded(6) == padded(60)
    assert 16 * padded(60, channels=16) < 1.1 * SAMPLE_BUDGET


@pytest.mark.parametrize("mix", [1.0, 0.3, 0.0])
def test_blocks_equal_the_whole_file_at_one_gain(tmp_path, monkeypatch, mix):
    monkeypatch.setattr("ddsp_dereverb.io.reader.PIECE_SAMPLES", 3001)
    samples = noise(5.3, channels=2) * np.linspace(0.01, 1, 42400)[:, None] + [0.2, 0]
    model = StandInDereverb(mix=mix)
    (result,) = run(save(tmp_path / "a.wav", samples), tmp_path / "out", model, link=True)
    wet = filtered(samples)
    gain = 10 ** (result.gain_db / 20)
    assert len(model.shapes) == 5
    np.testing.assert_allclose(
        load(result.outputs[0]), mix * gain * wet + (1 - mix) * samples, atol=1e-6
    )
    assert result.gain_db == pytest.approx(
        10 * np.log10(samples.var(0).sum() / wet.var(0).sum()) if mix else 0, abs=0.05
    )


def test_blocks_that_disagree_are_faded_into_each_other(tmp_path):
    levels = itertools.cycle([1.0, 0.5])
    model = StandInDereverb(lambda audio, _: audio * next(levels))
    (result,) = run(save(tmp_path / "a.wav", np.full(3 * RATE, 0.5)), tmp_path / "out", model)
    output = load(result.outputs[0]).ravel()
    assert np.ptp(output) == pytest.approx(0.25)
    assert np.abs(np.diff(output)).max() < 1e-3


@pytest.mark.parametrize("mix", [1.0, 0.5])
def test_output_is_lowered_not_clipped(tmp_path, mix):
    samples = np.sign(noise(2)) * 0.99
    source = save(tmp_path / "a.wav", samples, subtype="PCM_24")
    (result,) = run(source, tmp_path / "out", StandInDereverb(mix=mix))
    output = load(result.outputs[0])
    unlimited = (
        mix * filtered(samples) * samples.std() / filtered(samples).std() + (1 - mix) * samples
    )
    np.testing.assert_allclose(output, 0.999 * unlimited / np.abs(unlimited).max(), atol=1e-3)
    assert np.abs(output).max() == pytest.approx(0.999, abs=1e-5)


def test_silence_stays_silent_and_a_short_clip_is_copied(tmp_path):
    silence = save(tmp_path / "a.wav", np.zeros(RATE), subtype="PCM_16")
    clip = save(tmp_path / "b.wav", noise(0.01), subtype="PCM_32")
    silent, copied = run([silence, clip], tmp_path / "out")
    assert not load(silent.outputs[0]).any()
    assert (copied.status, copied.gain_db) == ("copied", 0)
    assert copied.warnings[0].code == "too_short"
    assert np.array_equal(load(copied.outputs[0]), load(clip))


def test_batches_give_the_same_sound_in_fewer_calls(tmp_path, takes):
    single, stacked = StandInDereverb(), StandInDereverb()
    one = run(takes, tmp_path / "one", single)
    many = run(takes, tmp_path / "many", stacked, batch_size=3)
    for alone, together in zip(one, many, strict=True):
        np.testing.assert_allclose(load(alone.outputs[0]), load(together.outputs[0]), atol=1e-6)
    assert [result.file for result in many] == takes
    assert stacked.shapes[-2][0] == 3  # three files of unequal length
    assert len(stacked.shapes) == len(single.shapes) / 2


def test_clips_of_like_length_share_a_call_wherever_they_are_listed(tmp_path):
    takes = [save(tmp_path / f"{at}.wav", noise((0.2, 1.0)[at % 2] + at / 1e3)) for at in range(8)]
    results = run(takes, tmp_path / "out", model := StandInDereverb(), batch_size=4)
    assert model.shapes == [(4, 1, 8056), (4, 1, 1648)] and [x.file for x in results] == takes


@pytest.mark.parametrize(("gigabytes", "sizes"), [(0.1, (3, 1)), (4, (135, 3)), (80, (256, 23))])
def test_a_gpu_gets_batches_by_its_free_memory(monkeypatch, gigabytes, sizes):
    monkeypatch.setattr(workers, "free_bytes", lambda _: gigabytes * 1e9)
    chosen, asked = (
        workers.BatchSize(StandInDereverb(), torch.device("cuda"), n) for n in (None, 8)
    )
    assert (chosen.of(1, 5 * 16000), chosen.of(2, 30 * 48000)) == sizes
    assert asked.of(2, 30 * 48000) == 8


def test_out_of_memory_halves_the_batch(tmp_path):
    def holds_two(audio, rate):
        if len(audio) > 2:
            raise torch.OutOfMemoryError
        return echoes(audio, rate)

    source, model = save(tmp_path / "a.wav", noise(12)), StandInDereverb(holds_two)
    (result,) = run(source, tmp_path / "out", model, batch_size=8)
    assert [shape[0] for shape in model.shapes] == [8, 4] + [2] * 6
    assert np.array_equal(
        load(result.outputs[0]), load(run(source, tmp_path / "one")[0].outputs[0])
    )


def test_out_of_memory_on_one_block_fails_that_file(tmp_path):
    model = StandInDereverb(lambda audio, _: torch.empty(2**60, dtype=torch.uint8))
    (result,) = run(save(tmp_path / "a.wav"), tmp_path / "out", model)
    assert result.error.code == "out_of_memory"


@pytest.mark.parametrize("flaw", ["raises", "not finite"])
def test_file_that_breaks_the_model_spares_its_batch(tmp_path, takes, flaw):
    def fragile(audio, rate):
        if flaw == "raises" and audio.max() > 5:
            raise RuntimeError("too loud")
        return torch.where(audio > 5, torch.nan, audio)

    save(takes[0], noise(LENGTHS[0], level=9))
    save(takes[1], np.r_[noise(2), [[9]], noise(2)])
    results = run(takes, tmp_path / "out", StandInDereverb(fragile), batch_size=3)
    assert [result.status for result in results] == ["failed"] * 2 + ["done"] * 4
    assert tree(tmp_path / "out") == [take.name for take in takes[2:]]


def test_mismatch_and_late_nan_are_refused_before_the_model_runs(tmp_path):
    class MonoOnly(StandInDereverb):
        def check(self, channels, rate):
            if channels > 1:
                raise InputError("mismatch")

    model = MonoOnly()
    inputs = [
        save(tmp_path / "a.wav", noise(channels=3)),
        save(tmp_path / "b.wav", np.r_[noise(40), [[np.nan]]]),
    ]
    assert all(result.error for result in run(inputs, tmp_path / "out", model))
    assert model.shapes == []


def test_methods_and_warnings_are_gathered_along_the_file(tmp_path):
    class Moved(StandInDereverb):
        def _run(self, *call):
            cleaned = super()._run(*call)
            moved = len(self.shapes) > 3
            cleaned.methods = ["blind" if moved else "calibrated"]
            poor_fit = Message("poor_fit", f"fit is {len(self.shapes)} %")
            cleaned.warnings = [["hum"] + [poor_fit] * moved]
            return cleaned

    (result,) = run(save(tmp_path / "a.wav", noise(6.2)), tmp_path / "out", Moved())
    assert result.method == "calibrated+blind"
    assert result.warnings == ["hum", "fit is 4 % (0:03 to 0:06)"]


def test_progress_rises_to_the_total_on_the_calling_thread(tmp_path, takes):
    seen, threads = [], set()

    def note(done, total):
        seen.append(done / total)
        threads.add(threading.current_thread())

    run(takes, tmp_path / "out", on_progress=note)
    assert seen == sorted(seen) and len(seen) > len(takes) + 1
    assert (seen[0], seen[-1], threads) == (0, pytest.approx(1), {threading.current_thread()})


@pytest.mark.parametrize("workers", [None, 2])
def test_ctrl_c_leaves_no_partial_file_or_thread(tmp_path, workers):
    def impatient(done, total):
        if done > 2:
            raise KeyboardInterrupt

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        run(
            save(tmp_path / "a.wav", noise(9)),
            tmp_path / "out",
            on_progress=impatient,
            workers=workers,
        )
    assert (tree(tmp_path), threading.active_count()) == (["a.wav"], threads)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT", "ULAW"])
def test_stems_sum_to_the_input_even_where_one_would_clip(tmp_path, subtype):
    source = save(tmp_path / "a.wav", noise(2.5, 2, level=0.6).clip(-0.98, 0.98), subtype=subtype)
    model = StandInSeparator(lambda audio, rate: -4 * echoes(audio, rate))
    (result,) = separate_files(source, tmp_path / "out", model)
    assert [path.name for path in result.outputs] == ["a.dialogue.wav", "a.background.wav"]
    dialogue, background = map(load, result.outputs)
    assert np.abs(dialogue + background - load(source)).max() <= (1e-6 if subtype == "FLOAT" else 0)
    wanted = -4 * filtered(load(source))
    fits = np.maximum(np.abs(wanted), np.abs(load(source) - wanted)) < 0.98
    assert 0.1 < fits.mean() < 0.9
    np.testing.assert_allclose(dialogue[fits], wanted[fits], atol=2**-7)


def test_background_db_writes_one_mix(tmp_path):
    source = save(tmp_path / "a.wav", noise(2.5))
    separate_files(source, tmp_path / "out", StandInSeparator(), background_db=-20)
    dialogue = filtered(load(source))
    assert tree(tmp_path / "out") == ["a.enhanced.wav"]
    np.testing.assert_allclose(
        load(tmp_path / "out/a.enhanced.wav"), dialogue + 0.1 * (load(source) - dialogue), atol=1e-6
    )


def test_resume_beside_the_input_writes_only_the_missing_stem(tmp_path):
    source = save(tmp_path / "a.flac")
    dialogue, background = separate_files(tmp_path, tmp_path, StandInSeparator())[0].outputs
    background.unlink()
    first = dialogue.stat().st_ino
    separate_files(tmp_path, tmp_path, StandInSeparator(), BatchOptions(resume=True))
    assert (len(tree(tmp_path)), dialogue.stat().st_ino) == (3, first)
    assert form(background) == form(source)


@pytest.mark.parametrize("workers", [None, 2])
def test_a_cancelled_run_keeps_finished_files_only(tmp_path, takes, workers):
    cancel, threads = threading.Event(), threading.active_count()
    save(takes[1], noise(30))
    with pytest.raises(CancelledError):
        run(
            takes[:2],
            tmp_path / "out",
            cancel=cancel,
            on_result=lambda _: cancel.set(),
            workers=workers,
        )
    assert (tree(tmp_path / "out"), threading.active_count()) == (["0.wav"], threads)
