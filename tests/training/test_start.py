"""A run is held against the weights that it started with."""

from pathlib import Path

import pytest
import torch
from support.training import OWN, attempt, train, weights

pytestmark = pytest.mark.usefixtures("elsewhere")
WORSENING = [*OWN, "+optimiser.maximize=true", "optimiser.lr=0.05", "steps_per_epoch=3"]


def test_the_initial_loss_is_that_of_the_weights_before_any_step():
    (still,) = train(*OWN, "optimiser.lr=0")
    (moved,) = train(*OWN, "optimiser.lr=0.05", "steps_per_epoch=6")
    assert moved["initial_validation_loss"] == still["validation_loss"] > moved["validation_loss"]
    printed = attempt(*OWN, "optimiser.lr=0.05", "steps_per_epoch=6").stdout
    assert "initial validation loss" in printed
    assert float(printed.split()[-2]) == pytest.approx(still["validation_loss"], abs=1e-4)


@pytest.mark.parametrize(
    "more", ["seed=0", "+trainer.check_val_every_n_epoch=9", "optimiser.lr=1e30"]
)
def test_weights_worse_than_the_start_are_never_kept(more):
    (still,) = train(*OWN, "optimiser.lr=0", "run_dir=still")
    Path("start.safetensors").write_bytes(Path(still["weights"]).read_bytes())
    settings = [*WORSENING, "init=start.safetensors", more]
    assert "starting weights are kept" in attempt(*settings).stderr
    # The start is the run's own copy, whatever becomes of the file.
    train(*OWN, "seed=5", "run_dir=other")
    Path("other/weights.safetensors").replace("start.safetensors")
    (row,) = train(*settings, "epochs=2")
    assert row["validation_loss"] == row["initial_validation_loss"] == still["validation_loss"]
    torch.testing.assert_close(weights(row), weights(still), atol=0, rtol=0)


def test_a_folder_of_an_earlier_release_resumes_and_is_held_against_its_start():
    (first,) = train(*WORSENING, "run_dir=old")
    Path("old/start.pt").unlink()
    (row,) = train(*WORSENING, "run_dir=old", "epochs=2")
    assert row["steps"] == 6 and row["validation_loss"] == first["initial_validation_loss"]


def test_with_no_validation_the_last_weights_are_kept_and_that_is_said():
    settings = [*WORSENING, "+trainer.limit_val_batches=0"]
    assert "no validation ran" in attempt(*settings).stderr
    (row,) = train(*settings)
    assert row["initial_validation_loss"] is row["validation_loss"] is None
