"""A run is held against the weights that it started with."""

from pathlib import Path

import pytest
from support.training import FADER, attempt, train, weights

pytestmark = pytest.mark.usefixtures("elsewhere")
WORSENING = [*FADER, "+optimiser.maximize=true", "optimiser.lr=0.05", "steps_per_epoch=3"]


def test_the_initial_loss_is_that_of_the_weights_before_any_step():
    printed = attempt(*FADER, "optimiser.lr=0.1").stdout
    # Adam's first step is as long as its rate.
    assert printed.split()[-2:] == ["1.0000", f"{0.9**2:.4f}"]


@pytest.mark.parametrize("more", ["seed=0", "+trainer.check_val_every_n_epoch=9"])
def test_weights_worse_than_the_start_are_never_kept(more):
    Path(train(*FADER, "optimiser.lr=0.1")["weights"]).replace("start.safetensors")
    settings = [*WORSENING, "init=start.safetensors", more]
    assert attempt(*settings).codes == ["start_kept"]
    # The start is the run's own copy, whatever becomes of the file.
    Path(train(*FADER, "optimiser.lr=0.5")["weights"]).replace("start.safetensors")
    row = train(*settings, "epochs=2")
    assert row["validation_loss"] == row["initial_validation_loss"] == pytest.approx(0.81, 1e-4)
    assert weights(row)["gain"] == pytest.approx(0.9)


def test_a_folder_of_an_earlier_release_resumes_and_is_held_against_its_start():
    first = train(*WORSENING, "run_dir=old")
    Path("old/start.pt").unlink()
    row = train(*WORSENING, "run_dir=old", "epochs=2")
    assert row["steps"] == 6 and row["validation_loss"] == first["initial_validation_loss"]


def test_with_no_validation_the_last_weights_are_kept_and_that_is_said():
    settings = [*WORSENING, "+trainer.limit_val_batches=0"]
    assert attempt(*settings).codes == ["not_validated"]
    row = train(*settings)
    assert row["initial_validation_loss"] is row["validation_loss"] is None


def test_a_gain_within_the_margin_is_not_taken_until_that_is_lowered():
    settings = [*FADER, "optimiser.lr=0.1", "run_dir=a"]  # the loss falls by 19 %
    assert attempt(*settings, "margin=0.2").codes == ["gain_unproven"]
    assert weights({"weights": "a/weights.safetensors"})["gain"] == 1
    assert weights(train(*settings, "margin=0.18"))["gain"] == pytest.approx(0.9)
