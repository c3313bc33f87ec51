"""What is there for a GPU, as far as a CPU can show it."""

import copy
from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.measuring import run
from support.training import FADER, OWN, attempt, last_weights, train, weights

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io import save_weights
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.networks import RestorationNetwork
from ddsp_dereverb.pretrained import default_chain
from ddsp_dereverb.training.checkpoints import read_checkpoint
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.muon import Muon
from ddsp_dereverb.training.start import make_model
from ddsp_dereverb.training.task import Task

pytestmark = pytest.mark.usefixtures("elsewhere")
TAKE = rooms.record(rooms.voice(1), rooms.taps())[None, :, : rooms.RATE]


def started(*overrides):
    return make_model(*compose("train", ["experiment=default_gpu", *overrides]))


def test_the_widened_default_gives_the_defaults_sound():
    wide = started("model.width=192", "model.fine=64", "model.head=96")
    with torch.no_grad():
        found, wanted = (
            x(TAKE, rooms.RATE, TAKE.flip(-1)) for x in (wide, default_chain().network)
        )
    assert si_sdr(wanted, found) > 60 and wide.settings["wide_treble"]


@pytest.mark.parametrize("widths", [(48, 8, 12), (16, 16, 12), (32, 8, 24)])
def test_any_width_grows_alone_and_its_copies_learn_apart(widths):
    save_weights(narrow := RestorationNetwork(16, 1, 8, 12, wide_treble=True), "narrow")
    sizes = [
        f"model.{key}={size}" for key, size in zip(("width", "fine", "head"), widths, strict=True)
    ]
    wide = started("init=narrow", "model.blocks=1", *sizes)
    found = wide(TAKE, rooms.RATE)
    assert si_sdr(narrow(TAKE, rooms.RATE), found) > 60
    found.square().sum().backward()
    layer = wide.trunk.stem if widths[1] > 8 else wide.trunk.quarter
    assert layer.bias[0] == layer.bias[1]
    assert not torch.allclose(*layer.weight.grad[:2], rtol=0.01, atol=0)


def test_a_width_that_is_no_multiple_is_refused():
    with pytest.raises(FileError) as refusal:
        started("model.width=240")
    assert refusal.value.code == "wrong_weights"


def test_muon_steps_a_group_as_it_would_each_tensor_alone():
    shapes = [(8, 4, 3), (8, 12), (8, 12), (20, 9), (3, 30), (5,)]
    together = [torch.nn.Parameter(torch.randn(shape)) for shape in shapes]
    alone, start = copy.deepcopy(together), copy.deepcopy(together)
    optimisers = [Muon(each, 0.01) for each in (together, *([x] for x in alone))]
    for step in range(3):
        for first, second in zip(together, alone, strict=True):
            first.grad = second.grad = torch.randn(first.shape)
        for optimiser in optimisers:
            optimiser.step()
        if not step:
            values = torch.linalg.svdvals(start[3] - together[3]) / (0.01 * 0.2 * 20**0.5)
            assert 0.6 < values.min() <= values.max() < 1.3
            torch.testing.assert_close(start[5] - together[5], 0.01 * together[5].grad.sign())
    torch.testing.assert_close(together, alone)


def test_scenes_from_the_device_use_the_folders_and_resume_exactly():
    for name in "ab":
        save(Path(f"voices/{name}.wav"), rooms.voice(2), rooms.RATE)
    data = ["data=everyday_on_device", "data.speech=voices", "data.scene.made_up=0"]
    settings = [*OWN[1:], *data, "cool_down=0"]
    train(*settings, "run_dir=parts")
    parts, whole = (train(*settings, "epochs=2", f"run_dir={name}") for name in ("parts", "whole"))
    torch.testing.assert_close(last_weights(parts), last_weights(whole), atol=0, rtol=0)
    assert attempt(*OWN, "+data.on_device=true").codes == ["bad_setting"]


def test_a_run_ends_after_its_minutes_with_its_rate_cooled_down(monkeypatch):
    step, rates = Task.training_step, []

    def watched(self, batch):
        rates.append(self.optimizers().param_groups[0]["lr"])
        return step(self, batch)

    monkeypatch.setattr(Task, "training_step", watched)
    # A clock by which each step takes 15 s.
    clock = lambda self, stage="train": 15.0 * len(rates) * (stage == "train")  # noqa: E731
    monkeypatch.setattr("lightning.pytorch.callbacks.Timer.time_elapsed", clock)
    settings = [*FADER, "steps_per_epoch=99", "minutes=1", "cool_down=0.5", "optimiser.lr=0.1"]
    row = train(*settings)
    assert rates == pytest.approx([0.1, 0.1, 0.1, 0.1, 0.05]) and weights(row)["gain"] < 0.7
    assert train(*settings) == row and len(rates) == 5


WHO = """
class Who:
    def __call__(self, sources, seconds, rate, rng):
        with open("mixers", "a") as file:
            print(__import__("os").getpid(), file=file)
        return dict.fromkeys(["input", "target"], torch.full((1, 99), rng.random()))
"""


def test_workers_last_from_epoch_to_epoch_and_change_no_batch():
    Path("mine.py").write_text(Path("mine.py").read_text() + WHO)
    settings = [*OWN, "epochs=3", "~data.scene", "+data.scene._target_=mine.Who"]
    train(*settings, "workers=1", "run_dir=with")
    # This process, and a worker each for the start, for training and for validation.
    assert len(set(Path("mixers").read_text().split())) <= 4
    train(*settings, "run_dir=without")
    states = (read_checkpoint(Path(x, "last.ckpt"))["state_dict"] for x in ("with", "without"))
    torch.testing.assert_close(*states, atol=0, rtol=0)


def test_evaluate_refuses_a_device_that_is_not_there():
    assert run("evaluate", "--device", "cuda:77").codes == ["no_such_device"]
