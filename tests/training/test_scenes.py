"""Every branch of the scenes that the experiments' single items seldom reach."""

from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.rooms import RATE

from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.data import make_batches

pytestmark = pytest.mark.usefixtures("elsewhere")
SHARES = {
    "song_or_talk": ["changing"],
    "programme": ["layered", "panned", "roomy", "wordless"],
    "everyday_decay": ["loud", "denoiser", "device", "codec", "drums"],
    "everyday": ["two_talkers", "dry"],
    "ambisonic": ["measured"],
}
FOLDERS = {
    "song_or_talk": ["speech", "extra_speech", "singing", "backgrounds", "noises", "drums"],
    "programme": ["speech", "backgrounds"],
    "everyday_decay": ["speech", "noises"],
    "everyday": ["speech", "noises", "backgrounds"],
}


@pytest.mark.parametrize("data", SHARES)
def test_items_from_folders_are_whole_and_finite(data):
    for seed in range(2):
        save(Path(f"sounds/{seed}.wav"), rooms.voice(1, seed=seed), RATE)
        save(Path(f"rooms/{seed}.wav"), 0.2 * rooms.taps(seed).repeat(4, 1), RATE)
    settings = [f"data={data}", "data.seconds=0.6", "data.batch_size=32"]
    settings += [f"data.scene.{name}=0.5" for name in SHARES[data]]
    settings += [f"data.{name}=sounds" for name in FOLDERS.get(data, ())]
    settings += ["data.rooms=rooms"] * (data != "programme")
    batch = make_batches(compose("train", settings)[0].data, "train", 0, 1)[0]
    assert batch["input"].shape[::2] == (32, 0.6 * RATE) and batch["input"].any(-1).all()
    assert torch.isfinite(batch["input"]).all() and not batch["target"].isinf().any()
