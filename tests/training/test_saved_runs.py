"""Runs that earlier releases saved. The files in `saved/` stand for those: never redo them."""

import pkgutil
import shutil
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf
from support.measuring import run_json

from ddsp_dereverb.dereverb import MAR
from ddsp_dereverb.training.checkpoints import read_checkpoint
from ddsp_dereverb.training.config import build
from ddsp_dereverb.training.jobs import claim_folder, identity
from ddsp_dereverb.training.targets import present_path

pytestmark = pytest.mark.usefixtures("elsewhere")
SAVED = Path(__file__).parent / "saved"


def test_every_class_that_a_released_config_names_is_found():
    for target in (SAVED / "targets.txt").read_text().split():
        assert pkgutil.resolve_name(present_path(target)).__name__ == target.rpartition(".")[2]


def test_a_users_config_may_name_a_module_that_has_moved():
    moved = {"_target_": "ddsp_dereverb.dereverb.mar.MAR"}
    assert type(build({"_target_": "torch.nn.ModuleList", "modules": [moved]})[0]) is MAR


@pytest.mark.parametrize(("release", "name"), [("first", "dd13c02c"), ("second", "d8cd81bc")])
def test_a_saved_run_keeps_its_folder_under_the_present_targets(release, name):
    saved, present = (OmegaConf.load(SAVED / f"{release}.yaml") for _ in range(2))
    present.data.scene._target_ = "ddsp_dereverb.training.scenes.Calibrated"
    assert identity(saved) == identity(present) == name
    (folder := Path(f"runs/decay-{name}")).mkdir(parents=True)
    OmegaConf.save(saved, folder / "config.yaml")
    assert claim_folder(present) == folder


@pytest.mark.parametrize("release", ["first", "second"])
def test_a_run_of_each_release_resumes_from_its_folder(release):
    shutil.copytree(SAVED / f"{release}_run", "run")
    before = read_checkpoint(Path("run/last.ckpt"))
    (row,) = run_json("train", "-cd", "run", "-cn", "config", "epochs=2")
    after = read_checkpoint(Path("run/last.ckpt"))
    assert (before["global_step"], row["steps"]) == (1, 2)
    assert after["optimizer_states"][0]["state"][0]["step"] == 2
    # Its losses were measured on that release's scenes, and are not held against today's.
    assert row["validation_loss"] <= row["initial_validation_loss"]
    assert read_checkpoint(Path("run/start.pt"))["validated_on"]
    # A step of Adam is hardly longer than its rate.
    torch.testing.assert_close(after["state_dict"], before["state_dict"], atol=0.101, rtol=0)
