"""Hydra as its users know it."""

import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import hydra
import pytest
import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from support.measuring import run, run_json
from support.training import OWN, attempt, command, train, weights

pytestmark = pytest.mark.usefixtures("elsewhere")
# Both jobs go to one new process, since each takes long to import Lightning.
ONE_WORKER = ["hydra.launcher.n_jobs=2", "hydra.launcher.batch_size=2"]


def test_cfg_and_info_print_and_run_nothing():
    job = yaml.safe_load(run("train", "--cfg", "job", "seed=3").stdout)
    assert job["seed"] == 3 and "hydra" not in job
    named = run("train", "-c", "job", "--resolve", "-p", "name", "name=${hydra:job.name}")
    assert named.stdout == "train\n"
    assert "launcher" in run("evaluate", "--cfg", "hydra").stdout
    assert "name: evaluation" in run("evaluate", "~experiment", "--cfg", "job").stdout
    assert "experiment: curves_8k" in run("train", "--info", "defaults-tree").stdout
    assert not Path("runs").exists()


def test_glob_and_interpolations_shape_a_sweep():
    shown = run("train", "-m", "optimiser=glob(*)", "seed=${hydra:job.num}", "--show-config")
    jobs = list(yaml.safe_load_all(shown.stdout))
    assert [job["seed"] for job in jobs] == [0, 1, 2]
    assert len({job["optimiser"]["_target_"] for job in jobs}) == 3


def test_the_jobs_that_are_shown_include_those_of_the_sweepers_params():
    Path("own/experiment").mkdir(parents=True)
    swept = "# @package _global_\nhydra: {sweeper: {params: {seed: '4,5'}}}"
    Path("own/experiment/seeds.yaml").write_text(swept)
    shown = run("train", "-m", "-cd", "own", "experiment=seeds", "--show-config")
    assert [job["seed"] for job in yaml.safe_load_all(shown.stdout)] == [4, 5]


def test_a_single_run_is_composed_once(monkeypatch):
    spy = mock.create_autospec(ConfigLoaderImpl.load_configuration)
    spy.side_effect = ConfigLoaderImpl.load_configuration
    monkeypatch.setattr(ConfigLoaderImpl, "load_configuration", spy)
    assert attempt(*OWN, "epochs=0").codes == ["bad_setting"] and spy.call_count == 1


def test_a_job_runs_in_hydras_folder_returns_its_loss_and_warns_of_nothing():
    with warnings.catch_warnings(record=True, action="always") as caught:
        (row,) = command(
            *OWN,
            "hydra.run.dir=out/${hydra.runtime.choices.loss}",
            "+hydra.callbacks.mine._target_=mine.Returned",
            "+width=3",
            "+model.taps=${width}",
        )
    assert row["run_dir"] == str(Path("out/si_sdr"))
    assert weights(row)["filter.weight"].shape[-1] == 3
    assert Path("out/si_sdr/.hydra/overrides.yaml").exists()
    assert float(Path("returned").read_text()) == row["validation_loss"]
    assert not [each for each in caught if "ydra" in str(each.message)]
    (again,) = run_json("train", "--config-dir", "out/si_sdr", "--config-name", "config")
    assert again == row


def test_a_folder_may_be_named_by_a_number():
    assert run("train", "run_dir=1.10", "-c", "job", "-p", "run_dir").stdout == "1.10\n"


def test_another_runs_folder_is_left_as_it_was():
    command(*OWN, "run_dir=a")
    record = Path("a/.hydra/config.yaml").read_text()
    assert attempt(*OWN, "run_dir=a", "seed=1").codes == ["other_run"]
    assert Path("a/.hydra/config.yaml").read_text() == record
    assert attempt(*OWN, "run_dir=a", "hydra.run.dir=b").codes == ["bad_setting"]


def test_each_job_of_a_sweep_has_a_folder_and_a_result():
    result = attempt(*OWN, "-m", "+model.taps=-1,3", "run_dir=sweep", "--json")
    failed, worked = json.loads(result.stdout)
    assert result.exit_code == 1 and failed["error"] and worked["run_dir"] == str(Path("sweep/1"))
    assert failed["overrides"] == ["+model.taps=-1"] and "+model.taps=-1" in result.stderr
    # These differ only in a setting that may change within a run.
    rows = attempt(*OWN, "-m", "epochs=2,1").stdout.splitlines()[2:]
    assert [row.split()[:3:2] for row in rows] == [["epochs=2", "2"], ["epochs=1", "1"]]


@pytest.mark.parametrize(
    "launcher",
    [
        ["hydra/launcher=joblib", *ONE_WORKER, "seed=1,2"],
        ["hydra/launcher=submitit_local", "seed=1"],
    ],
    ids=["joblib", "submitit"],
)
def test_launchers_run_the_jobs_in_other_processes(launcher):
    rows = command(*OWN, "-m", "hydra.sweep.dir=sweep", *launcher)
    assert [Path(row["run_dir"]).name for row in rows] == ["0", "1"][: 1 + launcher[-1].count(",")]
    assert "mine" not in sys.modules
    assert rows[0]["validation_loss"] == pytest.approx(train(*OWN, "seed=1")["validation_loss"])


def test_an_import_error_keeps_its_cause():
    Path("mine.py").write_text("import absent_helper")
    result = attempt(*OWN)
    assert result.codes == ["missing_code"] and "absent_helper" in result.stderr


@pytest.mark.skipif(not hasattr(hydra.utils, "execution_whitelist"), reason="needs Hydra 1.4")
def test_a_config_cannot_call_the_standard_library():
    result = attempt(*OWN, "+callbacks.a._target_=os.remove", "+callbacks.a.path=mine.py")
    assert result.exit_code == 1 and "os.remove" in result.stderr and Path("mine.py").exists()


@pytest.mark.parametrize(
    ("slurm", "status", "code"),
    [
        ({"NTASKS": "4"}, 0, "idle_tasks"),
        ({"NTASKS": "2", "NTASKS_PER_NODE": "2", "STEP_ID": "0"}, 1, "wrong_tasks"),
    ],
    ids=["sbatch", "srun"],
)
def test_tasks_that_would_not_train_are_named(monkeypatch, slurm, status, code):
    for name, value in (slurm | {"JOB_ID": "7", "PROCID": "0", "JOB_NAME": "a"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    result = attempt(*OWN)
    assert result.exit_code == status and result.codes == [code]
