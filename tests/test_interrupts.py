"""However often Ctrl-C is pressed, the process ends in order and leaves nothing behind."""

import os
import signal
import subprocess
import sys
import threading

import pytest
from support.audio_files import StandInDereverb, run, save, tree

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals")
# The real command, where a file has a name from the start, with a write that never ends.
STUCK = """
import os, time, torch
from ddsp_dereverb.cli import main
from ddsp_dereverb.batches.take import Take

def stuck(take, items):
    print("writing", flush=True)
    while not take._is_stopped():
        time.sleep(0.01)
    print("stopping", flush=True)
    while True:
        yield from torch.ones(500, 500).matrix_power(9)[:0]

vars(os).pop("O_TMPFILE", None)
Take._passed, Take._with_passed = property(lambda _: [0], lambda *_: None), stuck
main()
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_second_signal_ends_the_command_at_once(tmp_path, number):
    arguments = ["dereverb", save(tmp_path / "a.wav"), "-o", tmp_path / "out", "--method", "mar"]
    with subprocess.Popen(
        [sys.executable, "-c", STUCK, *arguments, "--workers", "2"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        for line in (b"writing\n", b"stopping\n"):
            assert process.stdout.readline() == line
            assert ".partial" in tree(tmp_path / "out")[0]
            process.send_signal(number)
        assert (process.wait(), process.stderr.read()) == (128 + number, b"")
    assert tree(tmp_path / "out") == []


def test_the_library_waits_for_its_threads_through_a_second_ctrl_c(tmp_path, monkeypatch):
    def press(*_):
        signal.raise_signal(signal.SIGINT)

    def impatient_join(thread):
        press()
        join(thread)

    join, threads = threading.Thread.join, threading.active_count()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(threading.Thread, "join", impatient_join)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(
                save(tmp_path / "a.wav"),
                tmp_path / "out",
                StandInDereverb(),
                workers=2,
                on_result=press,
            )
        assert threading.active_count() == threads
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
