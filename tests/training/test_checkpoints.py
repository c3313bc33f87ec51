"""Stopping and resuming. The model has dropout, so equal weights also mean equal draws."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from support.measuring import run_json
from support.training import COUNTED, FADER, OWN, attempt, train, weights

from ddsp_dereverb.training.checkpoints import read_checkpoint

pytestmark = pytest.mark.usefixtures("elsewhere")


def steps():
    return [int(step) for step in Path("steps").read_text().split()]


def test_max_steps_stops_within_an_epoch_and_resumes_exactly():
    settings = [*OWN, "epochs=3", "steps_per_epoch=2", "cool_down=0"]
    train(*settings, "run_dir=whole")
    for limit in (1, 1, 3, 4, 6):
        row = train(*settings, "run_dir=parts", f"++trainer.max_steps={limit}", COUNTED)
        assert row["steps"] == limit and row["validation_loss"] is not None
    assert steps() == [1, 2, 3, 4, 5, 6]
    whole, parts = (read_checkpoint(Path(name, "last.ckpt")) for name in ("whole", "parts"))
    torch.testing.assert_close(parts["state_dict"], whole["state_dict"], atol=0, rtol=0)


def test_a_fast_dev_run_keeps_nothing():
    row = train(*OWN, "+trainer.fast_dev_run=true", "run_dir=a")
    assert row["steps"] == 1 and row["validation_loss"] is not None and row["weights"] is None
    assert not list(Path("a").glob("*.ckpt"))


def test_max_time_is_kept_to():
    assert train(*OWN, "steps_per_epoch=9", "+trainer.max_time={milliseconds:1}")["steps"] == 1


def test_a_run_that_stopped_early_goes_on_only_with_more_patience():
    settings = [*OWN, "epochs=9", "optimiser.lr=0", COUNTED]
    assert [train(*settings, f"patience={n}")["steps"] for n in (1, 1, 3)] == [2, 2, 4]
    assert steps() == [1, 2, 3, 4]


def test_a_copied_run_keeps_its_best_weights():
    settings = [*FADER, "+optimiser.maximize=true"]
    first = train(*settings, "run_dir=a")
    shutil.copytree("a", "b")
    second = train(*settings, "run_dir=b", "epochs=3")
    assert second["steps"] == 3 and second["validation_loss"] == first["validation_loss"]
    torch.testing.assert_close(weights(second), weights(first), atol=0, rtol=0)


LEVELLED = """
class Gain(Fader):
    def forward(self, audio, rate):
        return self.gain * audio


class Levelled:
    def __call__(self, sources, seconds, rate, rng):
        level = 1.0 if sources.augment else float(Path("level").read_text())
        return dict.fromkeys(["input", "target"], torch.full((1, 99), level))
"""


def test_a_run_whose_validation_data_has_changed_compares_its_epochs_on_the_new():
    Path("mine.py").write_text(Path("mine.py").read_text() + LEVELLED)
    scene = ["~data.scene", "+data.scene._target_=mine.Levelled", "model._target_=mine.Gain"]
    for epochs, level in ((1, 1), (2, 10), (2, 0.1)):
        Path("level").write_text(str(level))
        row = train(*FADER, *scene, "optimiser.lr=0.1", f"epochs={epochs}")
        gain = weights(row)["gain"].item()
        assert gain == pytest.approx(1 - 0.1 * epochs, abs=0.01)
        assert row["initial_validation_loss"] == pytest.approx(level**2)
        assert row["validation_loss"] == pytest.approx((gain * level) ** 2)


@pytest.mark.parametrize("bring", [shutil.copytree, shutil.move])
def test_a_saved_config_resumes_the_folder_that_it_is_in_now(bring):
    train(*OWN, "run_dir=first")
    before = Path("first/weights.safetensors").read_bytes()
    bring("first", "second (2)")
    (row,) = run_json("train", "-cd", "second (2)", "-cn", "config", "epochs=2", COUNTED)
    assert row["run_dir"] == "second (2)" and steps() == [2]
    assert bring is shutil.move or Path("first/weights.safetensors").read_bytes() == before
    assert Path("first").exists() == (bring is shutil.copytree)


@pytest.mark.parametrize("least", ["min_epochs=2", "min_steps=5"])
def test_max_steps_wins_over_a_minimum(least):
    limits = ["+trainer.max_steps=3", f"+trainer.{least}"]
    train(*OWN, "epochs=3", "steps_per_epoch=4", *limits, COUNTED)
    assert steps() == [1, 2, 3]


AVERAGING = """
class Averaging(lightning.pytorch.callbacks.StochasticWeightAveraging):
    def __init__(self, gain):
        super().__init__(1e-3, 1, avg_fn=lambda *_: torch.tensor(float(gain)))
"""


@pytest.mark.parametrize("gain", [0, 9])
def test_averaged_weights_are_kept_if_they_validate_best_and_else_it_is_said(gain):
    Path("mine.py").write_text(Path("mine.py").read_text() + AVERAGING)
    averaging = f"+callbacks.mean={{_target_:mine.Averaging,gain:{gain}}}"
    result = attempt(*FADER, "epochs=2", averaging, "--json")
    kept = weights(json.loads(result.stdout)[0])["gain"].item()
    assert (kept == gain, "average_unused" in result.codes) == (gain == 0, gain == 9)
