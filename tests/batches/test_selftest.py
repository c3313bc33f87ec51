"""`auto` and `selftest` catch a device that is wrong. "cpu:0" plays it."""

import json
import warnings

import pytest
import torch
from support.audio_files import load, run, save, warned
from support.measuring import run as command
from torch.overrides import TorchFunctionMode

from ddsp_dereverb import MAR, DecayedDeconvolution, Dereverb
from ddsp_dereverb.batches import agreement, devices, files
from ddsp_dereverb.errors import AudioWarning, is_out_of_memory
from ddsp_dereverb.io import save_weights
from ddsp_dereverb.networks import MaskNetwork

DEVICE = torch.device("cpu", 0)
SMALL = ("selftest", "--method", "mar", "--rate", "8000", "--seconds", "2")


class Fault(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.fft.irfft:
            if self.kind == "missing":
                raise NotImplementedError("no such operator\nand much advice")
            if self.kind == "full" and len(args[0]) > 1:
                raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
            spoilt = {"conjugate": args[0].conj(), "nan": args[0] * torch.nan}
            args = ((spoilt | {"mix-up": args[0].flip(0)}).get(self.kind, args[0]), *args[1:])
        return function(*args, **kwargs or {})


@pytest.fixture
def inject(monkeypatch):
    def with_fault(kind):
        real, calls = agreement.result_on, []

        def result_on(device, *arguments):
            calls.append(device)
            with Fault(kind if device == DEVICE else None):
                return real(device, *arguments)

        monkeypatch.setattr(agreement, "result_on", result_on)
        monkeypatch.setattr(agreement, "SHORT_RATE", 8000)
        for module in (devices, files):
            monkeypatch.setattr(module, "choose_device", lambda _: DEVICE)
        return calls

    return with_fault


@pytest.mark.parametrize("fault", ["conjugate", "nan", "missing"])
def test_auto_warns_and_uses_the_cpu(inject, fault):
    inject(fault)
    with warned("device_distrusted"):
        assert agreement.trusted(DEVICE, Dereverb(method="mar")) == torch.device("cpu")


def test_a_sound_device_is_tested_once_and_only_by_auto(inject, tmp_path):
    calls, model = inject(None), Dereverb()
    run(save(tmp_path / "a.wav"), tmp_path / "named", model, device="cuda")
    assert not calls
    with warnings.catch_warnings(action="error", category=AudioWarning):
        assert [agreement.trusted(DEVICE, model) for _ in range(2)] == [DEVICE] * 2
    assert calls.count(DEVICE) == 2  # mono and stereo


@pytest.fixture
def faulty_bfloat16(monkeypatch, inject):
    """The device is right in float32 only. No real bfloat16 runs, as not every CPU has it."""
    inject(None)
    monkeypatch.setattr(files, "has_bfloat16", lambda _: True)
    monkeypatch.setattr(agreement, "precision", lambda _, on: Fault("conjugate" if on else None))


def test_half_is_compared_with_the_cpu_on_a_named_device_too(faulty_bfloat16, tmp_path):
    take, model = save(tmp_path / "a.wav"), Dereverb(method="quick")
    (expected,) = run(take, tmp_path / "full", model, device="cuda")
    with warned("half_unused"):
        (found,) = run(take, tmp_path / "half", model, device="cuda", half=True)
    assert (load(found.outputs[0]) == load(expected.outputs[0])).all()


def test_selftest_compares_half_with_float32(faulty_bfloat16):
    result = command(*SMALL, "--half")
    assert (command(*SMALL).exit_code, result.exit_code) == (0, 1)
    assert "leave --half out" in result.stderr


def test_files_are_finished_on_the_cpu_when_the_device_fails(monkeypatch, tmp_path):
    take, model = save(tmp_path / "a.wav"), Dereverb(method="mar")
    (expected,) = run(take, tmp_path / "cpu", model)
    monkeypatch.setattr(agreement, "SHORT_RATE", 8000)
    monkeypatch.setattr(files, "choose_device", lambda _: torch.device("meta"))
    with warned("device_distrusted"):
        (found,) = run(take, tmp_path / "auto", model, device="auto")
    assert (load(found.outputs[0]) == load(expected.outputs[0])).all()


@pytest.mark.parametrize(
    ("fault", "statuses", "exit_code"),
    [
        (None, ["agrees", "agrees"], 0),
        ("conjugate", ["differs", "differs"], 1),
        ("mix-up", ["agrees", "differs"], 1),
        ("missing", ["fails", "fails"], 1),
        ("full", ["agrees", "too large"], 0),
    ],
)
def test_selftest_reports_each_batch_size(inject, fault, statuses, exit_code):
    inject(fault)
    result = command(*SMALL, "--json")
    rows = json.loads(result.stdout)
    assert [(row["batch_size"], row["status"]) for row in rows] == list(enumerate(statuses, 1))
    assert all(row["speed"] > 0 for row in rows if row["status"] == "agrees")
    assert result.exit_code == exit_code
    assert statuses[1] in command(*SMALL).stdout


def test_selftest_sees_a_device_whose_gradients_alone_are_wrong(inject, monkeypatch):
    inject(None)
    (sound,) = json.loads(command(*SMALL, "--batch-size", "1", "--json").stdout)
    assert sound["status"] == "agrees" and sound["peak_mb"] > 0
    real = agreement.gradients_on
    monkeypatch.setattr(
        agreement, "gradients_on", lambda on, *rest: real(on, *rest) * (1.1 if on == DEVICE else 1)
    )
    result = command(*SMALL, "--batch-size", "1", "--json")
    (row,) = json.loads(result.stdout)
    assert (result.exit_code, row["status"]) == (1, "differs")
    assert row["gradient_db"] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    ("make", "methods", "other"),
    [
        (lambda: MAR(iterations=1), ["mar"], "live"),
        (lambda: DecayedDeconvolution("cepstral"), ["cepstral"], "t60"),
        (lambda: MaskNetwork(width=16, blocks=1), ["separate"], "auto"),
    ],
)
def test_selftest_runs_weights_in_their_own_method(make, methods, other, tmp_path, monkeypatch):
    weights, seen, real = make(), [], agreement.result_on
    save_weights(weights, path := tmp_path / "own.safetensors")
    monkeypatch.setattr(agreement, "result_on", lambda *each: seen.append(each[1]) or real(*each))
    options = "selftest", "--weights", path, "--device", "cpu", "--batch-size", "1", *SMALL[3:]
    rows = json.loads(command(*options, "--json").stdout)
    assert [(row["method"], row["status"]) for row in rows] == [(x, "agrees") for x in methods]
    assert all(repr(weights) in map(repr, model.modules()) for model in seen)
    refused = command(*options, "--method", other)
    assert refused.exit_code == 1 and "own.safetensors" in refused.stderr


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("cuFFT error: CUFFT_INTERNAL_ERROR", True),
        ("cuFFT error: CUFFT_ALLOC_FAILED", True),
        ("Invalid buffer size: 18.00 GB", True),
        ("MPS backend out of memory (MPS allocated: 9 GB)", True),
        ("input tensor must fit into 32-bit index math", True),
        ("CUDA error: an illegal memory access was encountered", False),
    ],
)
def test_out_of_memory_is_known_by_its_message(message, expected):
    assert is_out_of_memory(RuntimeError(message)) == expected
