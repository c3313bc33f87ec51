"""From training a module to cleaning a file with it."""

import sys
from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.measuring import run, run_json
from support.training import OWN, refused, train

from ddsp_dereverb import Dereverb
from ddsp_dereverb.dereverb import MAR
from ddsp_dereverb.io import load_weights, read_audio, save_weights
from ddsp_dereverb.metrics import si_sdr

pytestmark = pytest.mark.usefixtures("elsewhere")


def test_a_users_module_is_imported_only_when_it_is_trusted():
    row = train(*OWN, "+model.taps=7", "+model.after._target_=torch.nn.Tanh")
    take = torch.cat([rooms.voice(2, seed=seed) for seed in (0, 1)])
    save(Path("take.wav"), take, rooms.RATE)
    del sys.modules["mine"]
    Path("imported").unlink()
    clean = ["dereverb", "take.wav", "-o", "clean.wav", "--weights", row["weights"]]
    refused = run(*clean, "--trust", "mine.Net")
    assert refused.exit_code == 1 and "--trust torch.nn.Tanh" in refused.stderr
    assert not Path("imported").exists()

    assert run_json(*clean, "--trust", "mine.Net", "--trust", "torch.nn.Tanh")[0]["method"] == "own"
    module = load_weights(row["weights"], trust=["mine.Net", torch.nn.Tanh])
    expected = module(0.05 / take.std() * take[:, None], rooms.RATE)[:, 0]
    assert si_sdr(expected, read_audio("clean.wav")[0]).min() > 30

    method = f"own:{Path(row['weights']).as_posix()}"
    small = ["scenes=1", "data.rate=8000", "data.seconds=2", "metrics=[si_sdr]"]
    (result,) = run_json(
        "evaluate", *small, f"methods=[{method}]", "trust=[mine.Net,torch.nn.Tanh]"
    )
    assert result["methods"][method]["si_sdr_gain"]["mean"] != 0


def test_mar_tuned_at_8_khz_cleans_ambisonics_at_48():
    unjudged = "+trainer.limit_val_batches=0"  # one step need not beat the start
    row = train("experiment=mar_8k", "model.length=0.05", "model.iterations=2", unjudged)
    tuned = load_weights(row["weights"])
    assert tuned.length == 0.05 and (tuned.epsilon.log_values.exp() - 1e-4).abs().min() > 1e-5
    take = torch.cat(
        [rooms.record(rooms.voice(1, 48_000), rooms.taps(n, rate=48_000)) for n in range(4)]
    )
    save(Path("take.wav"), take[:, :48_000], 48_000)
    (done,) = run_json("dereverb", "take.wav", "-o", "clean.wav", "--weights", row["weights"])
    take = read_audio("take.wav")[0]
    expected = tuned(take - take.mean(-1, keepdim=True), 48_000)
    assert done["method"] == "mar"
    assert si_sdr(expected, Dereverb(tuned=tuned)(take, 48_000)).min() > 30
    with refused("runs_alone"):
        Dereverb(rooms.profile(), tuned=tuned)


class Tied(torch.nn.Module):
    def __init__(self, size):
        super().__init__()
        self.first = self.second = torch.nn.Linear(size, size, dtype=torch.bfloat16)


def test_any_module_saves_from_python_given_its_arguments():
    with refused("unsavable"):
        save_weights(model := Tied(3), "w.safetensors")
    save_weights(model, "w.safetensors", settings={"size": 3})
    loaded = load_weights("w.safetensors", trust=Tied)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict())


def test_a_file_cannot_name_the_standard_library_even_if_trusted():
    settings = {"_target_": "os.remove", "path": "mine.py"}
    save_weights(torch.nn.Tanh(), "w.safetensors", settings=settings)
    with refused("not_a_model"):
        load_weights("w.safetensors", trust="os.remove")
    assert Path("mine.py").exists()


def test_a_compiled_module_saves_as_itself_and_a_wrapper_says_what_to_save():
    save_weights(torch.compile(MAR(length=0.05), backend="eager"), "w.safetensors")
    assert load_weights("w.safetensors").length == 0.05
    with refused("unsavable"):
        save_weights(Dereverb(), "other.safetensors")
