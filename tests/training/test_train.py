import csv
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.measuring import run, run_json
from support.rooms import RATE
from support.training import (
    OWN,
    QUIET,
    TINY,
    attempt,
    command,
    last_weights,
    small_recogniser,
    train,
    weights,
)

from ddsp_dereverb import ParametricRoom
from ddsp_dereverb.io import load_weights
from ddsp_dereverb.resources import shipped
from ddsp_dereverb.training.checkpoints import read_checkpoint
from ddsp_dereverb.training.corpus import Corpus
from ddsp_dereverb.training.task import Task

EXPERIMENTS = sorted(path.stem for path in (shipped("configs") / "experiment").glob("*.yaml"))

AS_ON_A_CPU = ["trainer.precision=32-true", "optimiser.half=false", "data.rate=8000"]
pytestmark = pytest.mark.usefixtures("elsewhere")


@pytest.mark.parametrize("name", sorted(set(EXPERIMENTS) - {"room"}))
def test_every_experiment_runs_on_generated_data(name):
    if name.startswith("compare"):
        small = ["scenes=1", "data.rate=16000", "data.seconds=2"]
        (result,) = run_json("evaluate", f"experiment={name}", *small)
        assert all(row["si_sdr"]["n"] == 1 for row in result["methods"].values())
    else:
        offline = [f"loss.features.loss.model={small_recogniser('.')}"] * (
            name == "default_network"
        )
        row = train(f"experiment={name}", *offline, *AS_ON_A_CPU * (name == "default_gpu"))
        assert row["steps"] == 1 and all(value.isfinite().all() for value in weights(row).values())


def test_a_run_learns_and_keeps_its_config_logs_and_curves():
    (row,) = command(
        *("experiment=decay_8k", "logger=both", "steps_per_epoch=6", "validation_batches=4"),
        *("loss=si_sdr", "model.epsilon=1e-5", "data.seconds=2"),
    )
    folder = Path(row["run_dir"])
    assert weights(row)["division.epsilon.log_values"].exp().median() > 1.1e-5
    assert "epsilon: 1.0e-05" in (folder / "config.yaml").read_text()
    assert all(
        list(folder.glob(p)) for p in ("curves.png", "csv/*/metrics.csv", "tensorboard/events*")
    )


def test_a_stopped_run_resumes_to_the_same_weights(monkeypatch):
    settings = [*OWN, "epochs=3", "steps_per_epoch=2", "optimiser=muon"]
    whole = train(*settings, "run_dir=whole")
    step, done = Task.training_step, []

    def dying(self, batch):
        done.append(self.global_step)
        if len(done) == 4:
            raise RuntimeError("killed")
        return step(self, batch)

    monkeypatch.setattr(Task, "training_step", dying)
    assert attempt(*settings, "run_dir=broken").exit_code == 1
    resumed = train(*settings, "run_dir=broken")
    assert done == [0, 1, 2, 3, 2, 3, 4, 5]
    torch.testing.assert_close(weights(resumed), weights(whole), atol=0, rtol=0)
    torch.testing.assert_close(last_weights(resumed), last_weights(whole), atol=0, rtol=0)


# Each spawned process takes long to import Lightning, so the first epoch's are forked.
TWO_EPOCHS = """
import sys
from ddsp_dereverb.cli import main

for more in (["trainer.strategy=ddp_fork"] * (sys.platform == "linux"), ["epochs=2"]):
    main([*sys.argv[1:], *more], standalone_mode=False)
"""


def test_two_processes_train_together_in_a_plain_sbatch_job(monkeypatch):
    for name, value in {"JOB_ID": "7", "NTASKS": "2", "PROCID": "0", "JOB_NAME": "a"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    # With the progress bar, which makes the first rank alone ask for the metrics.
    plain = [*OWN, "optimiser._target_=torch.optim.SGD", "optimiser.lr=0.01"]
    settings = [*TINY, *QUIET[:2], *plain, "trainer=ddp", "run_dir=two"]
    subprocess.run([sys.executable, "-c", TWO_EPOCHS, "train", *settings], check=True, timeout=300)
    assert read_checkpoint(Path("two/last.ckpt"))["global_step"] == 2
    two, one = last_weights({"run_dir": "two"}), last_weights(train(*plain, "epochs=2"))
    assert any(not torch.equal(one[name], two[name]) for name in one)


def test_sweeps_and_a_users_own_configs():
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/own.yaml").write_text(
        "# @package _global_\ndefaults: [decay_8k]\nmodel:\n  learn: [decay]\n", "utf-8-sig"
    )
    rows = command("--config-dir", "mine", "experiment=own", "--multirun", "model.epsilon=0.1,0.01")
    found = [float(weights(row)["division.epsilon.log_values"][0].exp()) for row in rows]
    assert found == pytest.approx([0.1, 0.01])


@pytest.mark.parametrize(
    ("override", "code", "named"),
    [
        ("data.speach=x", "bad_config", "speach"),
        ("experiment=nope", "no_such_config", "decay_8k"),
        ("data.speech=empty", "no_audio_files", "empty"),
        ("data.rooms=absent", "no_such_folder", "absent"),
        ("seed=1,2", "several_values", "--multirun"),
        ("model.response=both", "bad_setting", "cepstral"),
        ("data.rate=100", "bad_rate", "8000"),
        ("epochs=many", "bad_setting", "epochs"),
        ("data=programme", "needs_sweep", "data=calibrated"),
        ("loss=decay_time", "parts_mismatch", ""),
        ("optimiser.lr=abc", "parts_mismatch", ""),
        ("+epoch=3", "unused", "epochs"),
        ("+data.speach=x", "unused", "speech"),
        ("+loss.si_sdr.wieght=2", "unused", "weight"),
        ("+trainer.max_epochs=3", "bad_setting", "epochs=N"),
        ("+trainer.max_stepz=3", "bad_config", "max_stepz"),
        ("hydra/launcher=joblib", "needs_multirun", "--multirun"),
        ("hydra.sweep.dir=x", "needs_multirun", "--multirun"),
        ("model=custom", "bad_config", "_target_"),
    ],
)
def test_mistakes_get_one_plain_line_before_training(override, code, named):
    Path("empty").mkdir()
    result = run("train", "experiment=decay_8k", "data.batch_size=1", override)
    assert (result.exit_code, result.codes) == (1, [code]), result.stderr
    assert named in result.stderr
    assert len(result.stderr.splitlines()) == 1, result.stderr
    assert not Path("runs").exists()


def test_folders_at_mixed_rates_split_by_speaker_and_room():
    for index, rate in enumerate((8000, 22_050, 16_000)):
        for take in range(2):
            save(Path(f"my voices (1)/{index}/{take}.wav"), rooms.voice(1, rate, seed=take), rate)
            save(Path(f"rooms/hall{index}_pos{take}.wav"), 0.2 * rooms.taps(take, rate=rate), rate)
    for folder in ("my voices (1)", "rooms"):
        seen, unseen = (
            {p.group for p in Corpus(folder, s).pieces} for s in ("train", "validation")
        )
        assert len(seen) == 2 and len(unseen) == 1 and not seen & unseen
    folders = ["data.speech=my voices (1)", "data.rooms=rooms", "data.scene.measured=1"]
    assert train(*OWN, *folders)["steps"] == 1


def test_paired_recordings_tune_a_users_own_room():
    for seed in range(2):
        dry = rooms.voice(2, seed=seed)
        save(Path(f"own/dry/{seed}.wav"), torch.nn.functional.pad(dry, (500, 0)), RATE)
        save(Path(f"own/reverberant/{seed}.wav"), rooms.record(dry, rooms.taps()), RATE)
    save(Path("sweep.wav"), rooms.sweep(), RATE)
    save(Path("recorded.wav"), rooms.record(rooms.sweep(), rooms.taps()), RATE)
    sweep = ["data.scene.recorded=recorded.wav", "data.scene.played=sweep.wav"]
    row = train(
        "experiment=decay_8k",
        "data=paired",
        "data.pairs=own",
        *sweep,
        "loss=si_sdr",
        "data.seconds=2.4",
    )
    # Only pairs that were aligned can score like this.
    assert row["validation_loss"] < -3


def test_a_room_is_fitted_to_pairs():
    room = ParametricRoom(t60=0.9, drr=-3.0, seconds=1.0).requires_grad_(False)
    for seed in range(2):
        save(Path(f"own/dry/{seed}.wav"), dry := 0.2 * rooms.voice(3, seed=seed), RATE)
        save(Path(f"own/reverberant/{seed}.wav"), room(dry, RATE, seed + 1), RATE)
    brief = ["steps_per_epoch=40", f"data.rate={RATE}", "data.seconds=3", "+model.seconds=1"]
    found = load_weights(train("experiment=room", "data.pairs=own", *brief)["weights"])
    assert found.t60[2:6].median().item() == pytest.approx(0.9, rel=0.2)
    assert found.drr[2:6].median().item() == pytest.approx(-3, abs=2.5)


def test_evaluate_is_repeatable_and_writes_each_item():
    settings = ["scenes=3", "data.rate=8000", "data.seconds=2", "metrics=[si_sdr,estoi]"]
    settings.append("methods=[unprocessed,inverse:untuned,nara_wpe]")
    (first,), (second,) = (run_json("evaluate", *settings, f"run_dir={name}") for name in "ab")
    gain = first["methods"]["inverse:untuned"]["si_sdr_gain"]
    assert gain == second["methods"]["inverse:untuned"]["si_sdr_gain"]
    assert gain["mean"] > 3 and gain["ci95"] > 0 and gain["n"] == 3
    assert len(list(csv.DictReader(Path("a/items.csv").read_text().splitlines()))) == 9
