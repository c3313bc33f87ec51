from pathlib import Path

import pytest
import torch
from support import rooms
from support.training import attempt, last_weights, train

from ddsp_dereverb.errors import InputError
from ddsp_dereverb.pretrained import default_chain

pytestmark = pytest.mark.usefixtures("elsewhere")
CURVES = ["experiment=curves_8k", "data.seconds=3", "steps_per_epoch=2", "cool_down=0"]


@pytest.mark.parametrize(
    ("part", "data", "prefix"),
    [
        ("decay", "calibrated", "inverse.linear.decay_matrix"),
        ("epsilon", "live_talker", "inverse.linear.division"),
        ("mar_epsilon", "reverberant", "prediction.mono"),
        ("network", "live_talker", "network"),
    ],
)
def test_each_part_trains_alone_from_a_config(part, data, prefix):
    (run,) = train(*CURVES, f"model.learn=[{part}]", f"data={data}", "optimiser.lr=0.0001")
    tuned, shipped = last_weights(run), default_chain().state_dict()
    moved = [key for key, values in tuned.items() if not torch.equal(values, shipped[key])]
    assert moved and all(key.startswith(prefix) for key in moved)
    assert Path(run["run_dir"], "curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_part_that_the_data_never_reaches_is_reported():
    result = attempt(*CURVES, "model.learn=[mar_epsilon]", "data=calibrated")
    assert result.exit_code == 0 and "training changed no weight" in result.stderr


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("data=reverberant", "need data with a known room"),
        ("model.learn=[]", "nothing to learn"),
    ],
)
def test_a_run_that_cannot_work_is_refused_at_once(setting, cause):
    result = attempt(*CURVES, setting)
    assert result.exit_code == 1 and cause in result.stderr


def test_swapped_axes_or_a_whole_profile_get_a_plain_message():
    with pytest.raises(InputError, match="channel, time"):
        default_chain()(torch.randn(1, 100, 1), 8000)
    with pytest.raises(InputError, match=r"room\.response"):
        default_chain()(torch.randn(1, 1, 8000), 8000, rooms.profile())
