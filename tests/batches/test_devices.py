import os
import sys

import numpy as np
import pytest
import torch
from support.audio_files import StandInDereverb, echoes, load, noise, run, save
from support.pretend_cuda import on_cuda, pretend_cuda

from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches import files, lanes, workers
from ddsp_dereverb.batches.devices import Rank, choose_device, current_rank
from ddsp_dereverb.errors import InputError

SLURM = {"SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "SLURM_NTASKS": "4"}
STEP = {**SLURM, "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, Rank()),
        ({"RANK": "5", "WORLD_SIZE": "8", "LOCAL_RANK": "1", **SLURM}, Rank(5, 8, 1)),
        ({**SLURM, "SLURM_STEP_ID": "0", "SLURM_PROCID": "3", "SLURM_LOCALID": "1"}, Rank(3, 4, 1)),
        ({**SLURM, "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "1"}, Rank()),
        (SLURM, Rank()),  # a batch script without srun is alone, and has to do all the files
        ({**STEP, "SLURM_JOB_NAME": "bash"}, Rank()),
        ({**STEP, "SLURM_JOB_NAME": "interactive"}, Rank()),
        ({**STEP, "SLURM_JOB_NAME": "mine", "SLURM_PTY_PORT": "40000"}, Rank()),
        # `srun` from such a shell
        ({**STEP, "SLURM_JOB_NAME": "bash", "SLURM_TASK_PID": str(os.getpid())}, Rank(0, 4)),
        ({**STEP, "SLURM_JOB_NAME": "bash", "SLURM_PROCID": "2"}, Rank(2, 4)),
    ],
)
def test_rank_is_read_from_the_launcher(monkeypatch, environment, expected):
    monkeypatch.setattr(os, "environ", environment)
    assert current_rank() == expected


@pytest.mark.parametrize(
    ("gpus", "name", "expected"), [(4, "auto", 2), (4, "cuda", 2), (4, "cuda:0", 0), (1, "cuda", 0)]
)
def test_each_local_rank_gets_its_own_gpu(monkeypatch, gpus, name, expected):
    monkeypatch.setattr(os, "environ", {"RANK": "6", "WORLD_SIZE": "8", "LOCAL_RANK": "2"})
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert choose_device(name) == torch.device("cuda", expected)


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "cuda:-1", "meta"])
def test_device_that_is_not_there_is_refused(name):
    with pytest.raises(InputError, match=name):
        choose_device(name)


@pytest.mark.skipif(choose_device().type == "cpu", reason="needs a GPU")
def test_gpu_gives_what_the_cpu_gives(tmp_path):
    def on_gpu(audio, rate):
        assert audio.device.type != "cpu"
        return echoes(audio, rate)

    source = save(tmp_path / "a.wav", noise(3))
    (cpu,) = run(source, tmp_path / "cpu")
    (gpu,) = run(source, tmp_path / "gpu", StandInDereverb(on_gpu), device="auto", batch_size=2)
    np.testing.assert_allclose(load(gpu.outputs[0]), load(cpu.outputs[0]), atol=1e-6)


@pytest.mark.parametrize("count", [1, 2] if sys.platform == "linux" else [1])
def test_a_gpu_gets_each_lanes_clips_in_one_call_and_gives_what_the_cpu_gives(
    tmp_path, monkeypatch, count
):
    takes = [save(tmp_path / f"{n}.wav", noise(0.6 + n / 10, seed=n)) for n in range(4)]
    expected, model, shapes = run(takes, tmp_path / "cpu", Dereverb()), on_cuda(Dereverb()), []
    model.restoring.register_forward_pre_hook(lambda _, args: shapes.append(args[0].shape))
    monkeypatch.setattr(model, "to", lambda _: model)
    monkeypatch.setattr(files, "choose_device", torch.device)
    monkeypatch.setattr(workers, "free_bytes", lambda _: 8e9)
    monkeypatch.setattr(lanes, "LEAST_JOBS", 2)
    monkeypatch.setattr(lanes, "cores_for", lambda _: count)
    monkeypatch.setattr(torch, "inference_mode", torch.no_grad)  # which the pretence needs
    with pretend_cuda():
        found = run(takes, tmp_path / "gpu", model, device="cuda:0")
    assert [result.error for result in found] == [None] * 4
    assert [x[0] for x in shapes] == [4 // count] * count
    for cpu, gpu in zip(expected, found, strict=True):
        np.testing.assert_allclose(load(gpu.outputs[0]), load(cpu.outputs[0]), atol=1e-4)
