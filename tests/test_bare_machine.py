"""Tensors, weights and the device's scene need only what a machine with a GPU comes with."""

import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys, torch, ddsp_dereverb as toolkit
import ddsp_dereverb.batches.selftest, ddsp_dereverb.metrics.losses
from ddsp_dereverb.io import load_weights, save_weights
from ddsp_dereverb.metrics import restoration, timbre
from ddsp_dereverb.training import mixer, muon, task

for name in toolkit.__all__:
    getattr(toolkit, name)
save_weights(toolkit.default_chain(), sys.argv[1])
scenes = mixer.SceneMixer(8000, speech=[torch.randn(16_000)], made_up=0)(1, 0.5)
print(toolkit.Dereverb(tuned=load_weights(sys.argv[1]))(scenes["input"], 8000).shape)
"""


def bare(*arguments):
    paths = os.pathsep.join(map(str, [ROOT / "tests/support/bare", ROOT]))
    command, environment = (
        [sys.executable, *map(str, arguments)],
        os.environ | {"PYTHONPATH": paths},
    )
    return subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")


def test_they_import_nothing_else(tmp_path):
    done = bare("-c", PROGRAM, tmp_path / "chain.safetensors")
    assert done.stdout.strip() == "torch.Size([1, 1, 4000])", done.stderr


def test_the_script_for_a_first_gpu_skips_by_name_what_needs_more(tmp_path):
    options = "--device", "cpu", "--small", "--part", "files", "-o", tmp_path / "table.md"
    done = bare(ROOT / "scripts/first_gpu.py", *options)
    assert done.returncode == 0, done.stderr
    header, _, machine, files = (tmp_path / "table.md").read_text("utf-8").splitlines()
    assert "Peak MB" in header and "torch " in machine
    assert any(f"skipped: needs {name}" in files for name in ("av", "soundfile"))


def test_a_part_that_crashes_keeps_its_rows_and_one_that_hangs_is_stopped(tmp_path):
    run_part = runpy.run_path(ROOT / "scripts/first_gpu.py")["run_part"]
    run_part.__globals__["ROOT"], part = tmp_path, tmp_path / "scripts/gpu_parts.py"
    part.parent.mkdir()
    part.write_text(
        "import json, pathlib, sys\n"
        "pathlib.Path(json.loads(sys.argv[1])[-1]).write_text(json.dumps({'result': 'done'}))\n"
        "sys.exit(3)"
    )
    done, rest = run_part("stages", "cpu", 60, True)
    assert done["result"] == "done" and rest["result"].startswith("fails")
    part.write_text("import time; time.sleep(60)")
    (rest,) = run_part("stages", "cpu", 0.2, True)
    assert rest["result"].startswith("stopped")


def test_no_work_goes_on_past_a_parts_deadline():
    bench = runpy.run_path(ROOT / "scripts/gpu_parts.py")["Bench"](torch.device("cpu"), True, 0)
    assert {row["result"] for row in bench.methods()} == {"skipped: no time left"}
    bench.deadline = time.time() + 0.9
    (row,) = bench.tests()
    assert row["result"].startswith(("stopped", "skipped"))
