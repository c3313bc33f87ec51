import pytest
from support.training import OWN, attempt

pytestmark = pytest.mark.usefixtures("elsewhere")


@pytest.mark.parametrize(
    ("slurm", "status", "words"),
    [
        ({"NTASKS": "4"}, 0, "reserved 4 tasks, and training uses 1"),
        ({"NTASKS": "2", "NTASKS_PER_NODE": "2", "STEP_ID": "0"}, 1, "2 tasks for 1 devices"),
    ],
    ids=["sbatch", "srun"],
)
def test_tasks_that_would_not_train_are_named(monkeypatch, slurm, status, words):
    for name, value in (slurm | {"JOB_ID": "7", "PROCID": "0", "JOB_NAME": "a"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    result = attempt(*OWN)
    assert result.exit_code == status and words in result.stderr
