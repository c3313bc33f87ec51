import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support.audio_files import StandInDereverb, form, noise, save, tree
from support.measuring import run
from support.rooms import profile

from ddsp_dereverb import Dereverb, Room
from ddsp_dereverb.io import read_audio, save_room

# Forks of a process that has run this need to import nothing themselves.
IMPORTS = """
import gc
gc.disable()
import ddsp_dereverb.cli.batch, ddsp_dereverb.from_files, torch.distributed.run
gc.freeze()
"""
# The real command, in one fork for each signal, which comes part-way through writing its output.
INTERRUPTED = """
import os, sys, time
from ddsp_dereverb.batches.take import Take
from ddsp_dereverb.cli import main

def interrupted(take, pieces):
    first = [next(iter(pieces))[0][:1]]
    yield first
    os.kill(os.getpid(), int(number))
    while True:
        time.sleep(0.05)
        next(take.lengths())
        yield first

write, Take.write = Take.write, lambda take, pieces: write(take, interrupted(take, pieces))
for number in sys.argv[1:]:
    if not os.fork():
        main(["dereverb", "in/a.wav", "-o", number, "--method", "mar"])
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture(autouse=True)
def takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("in/a.wav"), noise(1))
    save(Path("in/day 2/録音.flac"), noise(1, channels=2))


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setattr(
        "ddsp_dereverb.from_files.build_dereverb", lambda *_, **__: StandInDereverb()
    )


def dereverb(*arguments):
    return run("dereverb", *arguments)


@pytest.mark.parametrize(
    ("weights", "chain", "words"),
    [
        ("default", "restoring", "ran in the default"),
        ("dereverb", "masked", "place of the default"),
    ],
)
def test_the_summary_says_which_chain_the_weights_ran_in(weights, chain, words):
    result = dereverb("in/a.wav", "-o", "b.wav", "--weights", weights, "--json")
    assert json.loads(result.stdout)[0]["chain"] == chain and words in result.stderr


def test_bad_files_get_one_line_each_and_the_rest_go_on(stand_in):
    Path("in/0.wav").write_text("<html>404</html>")
    save(Path("in/1.wav"), [float("nan")])
    save(Path("in/2.wav"), noise(0.01))
    Path("nothing").mkdir()
    result = dereverb("in", "missing.wav", "nothing", "-o", "out", "--json")
    rows = json.loads(result.stdout)
    assert result.exit_code == 1
    assert [row["status"] for row in rows] == [
        "failed",
        "failed",
        "copied",
        "done",
        "done",
        "failed",
        "failed",
    ]
    assert tree("out") == ["2.wav", "a.wav", "day 2/録音.flac"]
    assert [line.split(": ")[:2] for line in result.stderr.splitlines()] == [
        ["error", "in/0.wav"],
        ["error", "in/1.wav"],
        ["warning", "in/2.wav"],
        ["error", "missing.wav"],
        ["error", "nothing"],
        ["4 failed, 1 copied, 2 done"],
    ]
    assert rows[0]["error"] in result.stderr
    assert rows[3] == {
        "file": "in/a.wav",
        "status": "done",
        "outputs": ["out/a.wav"],
        "method": "filter",
        "gain_db": pytest.approx(5.3, abs=0.2),
        "channel_gains_db": [pytest.approx(5.3, abs=0.2)],
        "change_db": pytest.approx(-13.55, abs=0.1),  # by SciPy's STFT, after K-weighting
        "chain": "own",
        "music_seconds": 0,
        "music": [],
        "sounds": [],
        "fit": None,
        "notes": [],
        "note_codes": [],
        "warnings": [],
        "warning_codes": [],
        "error": None,
        "error_code": None,
    }
    assert "Traceback" in dereverb("in/0.wav", "-o", "out", "--debug").stderr


def test_second_run_needs_resume_or_overwrite(stand_in):
    runs = [
        dereverb("in", "-o", "out", *flags) for flags in ([], [], ["--resume"], ["--overwrite"])
    ]
    assert [each.exit_code for each in runs] == [0, 1, 0, 0]
    assert [each.stdout.splitlines()[2].split()[:2] for each in runs] == [
        ["in/a.wav", status] for status in ("done", "failed", "skipped", "done")
    ]


def test_format_and_subtype_reach_the_output(stand_in):
    assert dereverb("in", "-o", "out", "--format", "aiff", "--subtype", "pcm_16").exit_code == 0
    assert form("out/day 2/録音.aiff") == ("AIFF", "PCM_16", 8000, 2, 8000)


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["--method", "inverse"], "--room"),
        (["--mix", "2"], "--mix"),
        (["--format", "m4a"], "choose from wav"),
        (["--format", "flac", "--subtype", "float"], "PCM_24"),
        (["--device", "cuda:99"], "--device auto"),
        (["--batch-size", "0"], "--batch-size"),
        (["--report", "in/a.wav"], ".html"),
    ],
)
def test_wrong_call_exits_2_with_a_remedy(stand_in, arguments, hint):
    result = dereverb("in", "-o", "out", *arguments)
    assert (result.exit_code, tree("out")) == (2, [])
    assert hint in result.stderr


def test_damaged_profile_is_one_line():
    Path("studio.room").write_bytes(b"not a profile")
    result = dereverb("in", "-o", "out", "--room", "studio.room")
    assert (result.exit_code, tree("out")) == (1, [])
    assert result.stderr.startswith("error: studio.room: ") and result.stderr.count("\n") == 1


@pytest.mark.parametrize("flags", [[], ["--resume"]])
def test_existing_report_is_refused_before_any_work(stand_in, flags):
    Path("page.html").write_text("mine")
    assert dereverb("in", "-o", "out", "--report", "page.html", *flags).exit_code == 1
    assert (Path("page.html").read_text(), tree("out")) == ("mine", [])


def test_a_shell_of_srun_does_all_files_and_says_so(stand_in, monkeypatch):
    for name, value in {"STEP_ID": "0", "PROCID": "0", "NTASKS": "4", "JOB_NAME": "bash"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    result = dereverb("in", "-o", "out")
    assert tree("out") == tree("in") and result.codes == ["idle_tasks"]
    assert "1 of 4" in result.stderr


def test_two_torchrun_ranks_share_the_files_and_outlive_a_failure():
    # Rank 0 has only bad files, so it is done long before rank 1.
    Path("in/0.wav").touch()
    Path("in/b.wav").touch()
    save(Path("in/a.wav"), noise(60))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-c", IMPORTS + "torch.distributed.run.main()"]
    Path("command.py").write_text("from ddsp_dereverb.cli import main; main()")
    command = ["--nproc-per-node=2", "--start-method=fork", "--run-path", "command.py"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    arguments = ["dereverb", "in", "-o", "out", "--method", "mar", "--device", "cpu"]
    result = subprocess.run(
        [*launcher, *address, *command, *arguments], capture_output=True, text=True, timeout=600
    )
    assert "rank 0 of 2: 2 failed" in result.stderr
    assert "rank 1 of 2: 2 done" in result.stderr
    assert result.returncode != 0
    assert tree("out") == ["a.wav", "day 2/録音.flac"]


@pytest.mark.skipif(not hasattr(os, "O_TMPFILE"), reason="needs Linux")
def test_kill_while_writing_leaves_nothing():
    numbers = [str(signal.SIGTERM.value), str(signal.SIGKILL.value)]
    program = [sys.executable, "-c", IMPORTS + INTERRUPTED]
    statuses = subprocess.check_output([*program, *numbers], timeout=600)
    assert list(map(int, statuses.split())) == [128 + signal.SIGTERM, -signal.SIGKILL]
    assert all(Path(folder).is_dir() and tree(folder) == [] for folder in numbers)


@pytest.mark.parametrize("mix", [1.0, 0.4])
def test_command_gives_what_the_module_gives(mix):
    audio, rate = read_audio(save(Path("in/a.wav"), noise(1, level=0.4) + 0.1))
    assert dereverb("in/a.wav", "-o", "b.wav", "--mix", str(mix), "--device", "cpu").exit_code == 0
    with torch.inference_mode():
        expected = Dereverb(mix=mix)(audio, rate)
    assert (read_audio("b.wav")[0] - expected).norm() < 1e-3 * expected.norm()


def test_real_filter_leaves_no_seam_and_is_reported(monkeypatch):
    response = noise(0.5, seed=1, level=0.02) * np.exp(-np.arange(4000) / 400)[:, None]
    response[0] = 1
    room = Room.from_response(torch.from_numpy(response.T).float(), 8000)
    save_room(room, "studio.room")
    audio, rate = read_audio(save(Path("long.wav"), noise(30, level=0.02)))
    with torch.inference_mode():
        whole = Dereverb(room, "inverse")(audio, rate)
    monkeypatch.setattr(Dereverb, "block", 6.0)
    options = ["--room", "studio.room", "--method", "inverse"]
    assert dereverb("long.wav", "-o", "out", *options).exit_code == 0
    assert (read_audio("out/long.wav")[0] - whole).abs().max() < 1e-3 * whole.abs().max()
    # A page of ours is replaced, by one that also has the files which were finished before.
    page = ["--report", "page.html"]
    assert dereverb("in/a.wav", "-o", "other", "--method", "mar", *page).exit_code == 0
    assert dereverb("long.wav", "-o", "out", *options, *page, "--resume").exit_code == 0
    assert "long.wav" in Path("page.html").read_text()


def test_real_model_gives_the_same_in_a_batch():
    for index, seconds in enumerate([0.7, 0.9, 1.1]):
        save(Path(f"more/{index}.wav"), noise(seconds, seed=index, level=10.0 ** -(index + 1)))
    for size in "13":
        assert dereverb("more", "-o", size, "--batch-size", size).exit_code == 0
    for name in tree("more"):
        alone, together = (read_audio(Path(size, name))[0] for size in "13")
        assert (alone - together).norm() < 1e-3 * alone.norm()


@pytest.mark.parametrize(
    ("method", "unused"), [("quick", True), ("neural", True), ("mar", True), ("inverse", False)]
)
def test_a_profile_that_the_method_does_not_use_is_named(method, unused):
    save_room(profile(), "studio.room")
    result = dereverb("in/a.wav", "-o", "out", "--method", method, "--room", "studio.room")
    assert result.exit_code == 0 and ("unused" in result.codes) == unused
    assert (f" {method} " in result.stderr) == unused
