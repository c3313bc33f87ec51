import math
from pathlib import Path

import pytest
import torch
from support import rooms
from support.training import attempt, last_weights, refused, train

from ddsp_dereverb.io import load_weights
from ddsp_dereverb.pretrained import default_chain
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.start import make_model
from ddsp_dereverb.training.train import margin_for

pytestmark = pytest.mark.usefixtures("elsewhere")
CURVES = ["experiment=curves_8k", "data.seconds=3", "cool_down=0"]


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
    run = train(*CURVES, f"model.learn=[{part}]", f"data={data}", "optimiser.lr=0.0001")
    tuned, shipped = last_weights(run), default_chain().state_dict()
    moved = [key for key, values in tuned.items() if not torch.equal(values, shipped[key])]
    assert moved and all(key.startswith(prefix) for key in moved)


def test_a_part_that_the_data_never_reaches_is_reported():
    result = attempt(*CURVES, "model.learn=[mar_epsilon]", "data=calibrated", "run_dir=a")
    assert result.exit_code == 0 and result.codes == ["nothing_learnt"]
    assert Path("a/curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("setting", "code"),
    [
        ("data=reverberant", "needs_profile"),
        ("model.learn=[]", "nothing_to_learn"),
    ],
)
def test_a_run_that_cannot_work_is_refused_at_once(setting, code):
    result = attempt(*CURVES, setting)
    assert result.exit_code == 1 and result.codes == [code]


def test_swapped_axes_or_a_whole_profile_get_a_plain_message():
    with refused("bad_shape"):
        default_chain()(torch.randn(1, 100, 1), 8000)
    with refused("wrong_kind"):
        default_chain()(torch.randn(1, 1, 8000), 8000, rooms.profile())


def test_a_bare_run_gives_the_default_back_unless_it_gains_clearly():
    tuned = load_weights(train("data.seconds=2")["weights"])
    torch.testing.assert_close(tuned.state_dict(), default_chain().state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("settings", "margin"),
    [
        (["data.speech=voices"], 0),
        (["experiment=own_room", "data=paired", "data.pairs=own"], 0),
        (["experiment=own_room"], math.inf),
        (["experiment=live"], math.inf),
        (["experiment=live", "init=null"], 0),
    ],
)
def test_only_real_speech_can_vouch_for_a_change_to_a_shipped_network(settings, margin):
    (config,) = compose("train", settings)
    assert margin_for(config, make_model(config)) == margin
