"""Blocks side by side: the same bytes, within the memory, and in order whoever finishes first."""

import threading

import pytest
import torch
from support import rooms
from support.audio_files import StandInDereverb, echoes, load, noise, run, save
from support.rooms import profile

from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches.workers import Workers, samples_at_once
from ddsp_dereverb.dsp.blocks import longest_block
from ddsp_dereverb.dsp.devices import Memory

CPU = torch.device("cpu")


@pytest.fixture
def two_cores():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


def contents(results):
    return [load(result.outputs[0]).tobytes() for result in results]


def test_the_default_gives_the_bytes_of_a_serial_run(tmp_path, two_cores):
    take = rooms.record(rooms.voice(), rooms.taps()).T.numpy()
    lengths = (3 * rooms.RATE, rooms.RATE // 2, rooms.RATE)
    takes = [save(tmp_path / f"{n}.wav", take[:n], rooms.RATE, "PCM_32") for n in lengths]
    model = Dereverb()
    model.block, model.context = 1.0, 0.1
    serial = run(takes, tmp_path / "one", model, workers=1)
    assert contents(run(takes, tmp_path / "two", model)) == contents(serial)


@pytest.mark.parametrize("lengths", [[6], [0.5] * 6])
def test_others_go_on_while_one_block_is_held_up(tmp_path, two_cores, lengths):
    first, overtaken, threads = threading.Lock(), threading.Event(), []

    def slow_at_first(audio, rate):
        threads.append(torch.get_num_threads())
        if first.acquire(blocking=False):
            assert overtaken.wait(20)
        elif len(threads) >= 3:
            overtaken.set()
        return echoes(audio, rate)

    takes = [
        save(tmp_path / f"{n}.wav", noise(seconds, seed=n), subtype="PCM_32")
        for n, seconds in enumerate(lengths)
    ]
    results = run(takes, tmp_path / "two", StandInDereverb(slow_at_first), workers=2)
    assert contents(results) == contents(run(takes, tmp_path / "one"))
    assert set(threads) == {1}


@pytest.mark.parametrize(
    ("share", "channels", "shared_heap", "together"),
    [
        (0.5, 2, False, 2),
        (0.6, 2, False, 1),
        (1, 4, False, 2),
        (0.645, 2, True, 2),
        (0.6, 1, True, 1),
    ],
)
def test_only_what_fits_the_memory_runs_at_once(
    two_cores, monkeypatch, share, channels, shared_heap, together
):
    monkeypatch.setattr("ddsp_dereverb.batches.heap._shared", shared_heap)
    workers, meeting = Workers(Dereverb(method="mar"), CPU, None), threading.Barrier(2)

    def job():
        try:
            meeting.wait(20 if together == 2 else 0.2)
        except threading.BrokenBarrierError:
            return 1, torch.get_num_threads()
        return 2, torch.get_num_threads()

    futures = [workers.submit(job, share * Memory().samples, channels) for _ in range(2)]
    assert [future.result() for future in futures] == [(together, 2 // together)] * 2
    workers.close()


def test_two_full_stereo_blocks_fit_a_shared_heap_only_without_a_profile(monkeypatch):
    monkeypatch.setattr("ddsp_dereverb.batches.heap._shared", True)
    blind, profiled = Dereverb(method="mar"), Dereverb(profile(), "inverse")
    block = 2 * longest_block(2, 48_000, blind.block, blind.context)
    assert samples_at_once(profiled, 2) < 2 * block <= samples_at_once(blind, 2)


def test_a_users_own_module_stays_on_the_calling_thread(two_cores):
    workers = Workers(Dereverb(method="own", tuned=StandInDereverb()), CPU, None)
    assert workers.submit(threading.get_ident, 1, 1).result() == threading.get_ident()


def test_blocks_that_do_not_fit_side_by_side_run_one_at_a_time(tmp_path):
    memory, refused = threading.Lock(), threading.Event()

    def holds_one(audio, rate):
        if not memory.acquire(blocking=False):
            refused.set()
            raise MemoryError
        assert refused.wait(20)
        memory.release()
        return echoes(audio, rate)

    take = save(tmp_path / "a.wav", noise(6), subtype="PCM_32")
    results = run(take, tmp_path / "two", StandInDereverb(holds_one), workers=2)
    assert [warning.code for warning in results[0].warnings] == ["low_memory"]
    assert contents(results) == contents(run(take, tmp_path / "one"))
