"""A setting takes effect, or the user hears why not."""

from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.measuring import run
from support.training import OWN, attempt, command, last_weights, train, weights

from ddsp_dereverb.io import save_weights
from ddsp_dereverb.networks import RestorationNetwork
from ddsp_dereverb.pretrained import default_chain
from ddsp_dereverb.training.checkpoints import read_checkpoint
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.scenes import Reverberant
from ddsp_dereverb.training.start import make_model

pytestmark = pytest.mark.usefixtures("elsewhere")
MORE = """
class Frozen(Net):
    def __init__(self):
        super().__init__(after=torch.nn.BatchNorm1d(1).eval())
        self.learning = torch.nn.BatchNorm1d(1)

    def forward(self, audio, rate):
        return self.learning(super().forward(audio, rate))


class Weighted(torch.nn.Linear):
    def forward(self, estimate, target, rate):
        return self.weight.sum() * (estimate - target).abs().mean()


class Levels(lightning.Callback):
    def on_train_batch_start(self, trainer, task, batch, index):
        with open("levels", "a") as file:
            print(batch["input"].abs().sum().item(), file=file)
"""
SMALL = [
    "methods=[unprocessed]",
    "metrics=[si_sdr]",
    "scenes=1",
    "data.rate=8000",
    "data.seconds=1",
]


@pytest.fixture(autouse=True)
def more_code(elsewhere):
    Path("mine.py").write_text(Path("mine.py").read_text() + MORE)


def test_a_layer_in_evaluation_mode_keeps_its_statistics():
    state = last_weights(train(*OWN, "model._target_=mine.Frozen"))
    assert (state["after.num_batches_tracked"], state["learning.num_batches_tracked"]) == (0, 1)


TERM = "+loss.own={weight:1,lr:0.1,loss:{_target_:mine.Weighted,in_features:1,out_features:1}}"
WEIGHTED = [*OWN, TERM, "cool_down=0", "optimiser.lr=0.01"]


def own_weight(folder):
    return read_checkpoint(Path(folder, "last.ckpt"))["state_dict"]["loss_own_.weight"].item()


def test_a_losss_parameters_learn_at_their_rate_and_resume():
    train(*WEIGHTED, "run_dir=broken")
    first = own_weight("broken")
    for folder in ("broken", "whole"):
        row = train(*WEIGHTED, "epochs=2", f"run_dir={folder}")
    # A step of Adam is about as long as its rate.
    assert own_weight("broken") == own_weight("whole") == pytest.approx(first - 0.1, abs=0.02)
    assert weights(row).keys() == {"filter.weight"}
    assert attempt(*OWN, "+loss.si_sdr.lr=0.1").codes == ["bad_setting"]


def test_a_version_1_run_whose_loss_has_parameters_resumes():
    train(*WEIGHTED, "run_dir=old")
    first = own_weight("old")
    for path in Path("old").glob("*.ckpt"):
        old = read_checkpoint(path) | {"ddsp_dereverb_version": 1}
        old["state_dict"] = {"model.filter.weight": old["state_dict"]["model.filter.weight"]}
        (optimiser,), (schedule,) = old["optimizer_states"], old["lr_schedulers"]
        optimiser["state"] = {0: optimiser["state"][0]}
        del optimiser["param_groups"][1:], schedule["base_lrs"][1:], schedule["lr_lambdas"][1:]
        torch.save(old, path)
    assert train(*WEIGHTED, "run_dir=old", "epochs=2")["steps"] == 2
    # From the same start, since both draw it from the seed, and by a first step of its own.
    assert own_weight("old") == pytest.approx(first, abs=1e-3)


def test_overfitting_sees_the_same_batch_in_every_epoch():
    train(*OWN, "epochs=3", "+trainer.overfit_batches=1", "+callbacks.spy._target_=mine.Levels")
    levels = Path("levels").read_text().split()
    assert len(levels) == 3 and len(set(levels)) == 1


def test_a_network_that_is_named_beside_init_is_the_one_that_runs():
    chain, network = default_chain(), RestorationNetwork(width=16, blocks=1)
    chain.inverse.linear.division.epsilon.log_values.data.fill_(-2)
    save_weights(chain, "chain.safetensors")
    save_weights(network, "network.safetensors")
    named = ["init=chain.safetensors", "model.network=network.safetensors"]
    model = make_model(*compose("train", ["experiment=curves_8k", *named]))
    torch.testing.assert_close(model.network.state_dict(), network.state_dict())
    torch.testing.assert_close(model.inverse.state_dict(), chain.inverse.state_dict())


def test_several_folders_of_pairs_are_found_from_where_the_command_was_given():
    for number, folder in enumerate(("one", "two")):
        for name in ("a", "b"):
            for kind in ("dry", "reverberant"):
                Path(folder, kind).mkdir(parents=True, exist_ok=True)
                save(Path(folder, kind, f"{name}.wav"), rooms.voice(2, seed=number), rooms.RATE)
    (row,) = command(*OWN[1:], "data=paired", "data.pairs=[one,two]", "hydra.job.chdir=true")
    assert row["steps"] == 1 and Path(row["weights"]).exists()


def test_one_number_fixes_a_range():
    assert Reverberant(t60=0.5).t60 == (0.5, 0.5)


@pytest.mark.parametrize(
    "setting",
    [
        *("cool_down=7", "warm_up=-3", "minutes=0", "workers=1.5", "seed=-1", "data.rate=null"),
        *("data.batch_size=1.5", "loss.si_sdr.weight=much", "data.scene.measured=5"),
        *("data.scene.t60=[1]", "data.scene.t60=[0,1]", "data.scene.snr_db=inf"),
    ],
)
def test_an_impossible_value_is_refused_by_name(setting):
    result = attempt(*OWN, setting)
    assert result.exit_code == 1 and setting.partition("=")[0] in result.stderr
    assert result.codes in (["bad_setting"], ["bad_rate"])


@pytest.mark.parametrize("setting", ["data.augment=true", "data.batch_size=9"])
def test_evaluate_names_a_setting_that_only_training_reads(setting):
    result = run("evaluate", *SMALL, setting)
    assert result.exit_code == 0 and result.codes == ["unused"]


@pytest.mark.parametrize("data", ["labelled_decay", "song_or_talk"])
def test_evaluate_refuses_scenes_with_labels_for_targets(data):
    assert run("evaluate", *SMALL, f"data={data}").codes == ["needs_dry"]


def test_a_loss_without_terms_is_refused():
    assert attempt(*OWN, "~loss.si_sdr").codes == ["bad_setting"]


def test_evaluate_refuses_a_method_at_an_impossible_rate():
    assert run("evaluate", *SMALL, "methods=[mar@0]").codes == ["bad_rate"]
