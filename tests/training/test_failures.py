"""Damaged files and runs that go wrong."""

import json
import shutil
import socket
from pathlib import Path

import pytest
import soundfile
import torch
from support import rooms
from support.decays import save
from support.training import FADER, OWN, attempt, train, weights

from ddsp_dereverb.errors import AudioWarning
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.data import make_batches

pytestmark = pytest.mark.usefixtures("elsewhere")


def test_a_checkpoint_with_one_wrong_weight_does_not_resume():
    train(*FADER, "run_dir=whole")
    kept = Path("whole/weights.safetensors").read_bytes()
    for name in ("last.ckpt", "best.ckpt", "start.pt"):
        path = shutil.copytree("whole", Path(name[:4])) / name
        gain = torch.load(path)["state_dict"]["model.gain"].numpy().tobytes()
        path.write_bytes(path.read_bytes().replace(gain, torch.tensor(7.0).numpy().tobytes()))
        result = attempt(*FADER, f"run_dir={path.parent}", "epochs=2")
        assert (result.exit_code, result.codes) == (1, ["bad_checkpoint"]) and name in result.stderr
        assert path.with_name("weights.safetensors").read_bytes() == kept


def folder_of_voices():
    for name in "abc":
        save(Path(f"sounds/{name}.wav"), rooms.voice(1), rooms.RATE)


@pytest.mark.parametrize("key", ["speech", "rooms", "backgrounds"])
def test_a_junk_file_and_one_with_a_nan_are_left_out_and_named(key):
    folder_of_voices()
    Path("sounds/junk.wav").write_bytes(bytes(range(256)) * 9)
    spoilt = rooms.voice(1)[0].index_fill(0, torch.tensor([5000]), torch.nan)
    soundfile.write("sounds/nan.wav", spoilt, rooms.RATE, "FLOAT")
    result = attempt(*FADER, f"data.{key}=sounds")
    assert result.exit_code == 0 and len(result.codes) == 2
    assert "junk.wav" in result.stderr and "nan.wav" in result.stderr


@pytest.mark.parametrize("data", ["everyday", "everyday_on_device"])
def test_a_file_that_fails_only_when_it_is_read_is_left_out_too(data, tmp_path):
    folder_of_voices()
    (config,) = compose(
        "train", [f"data={data}", f"data.speech={tmp_path}/sounds", "data.seconds=0.5"]
    )
    batches = make_batches(config.data, "train", 0, 1)
    (path := batches.sources.speech.pieces[0].path).write_bytes(b"no more")
    with pytest.warns(AudioWarning, match=path.name):
        if config.data.get("on_device"):
            batches.mix_on(torch.device("cpu"))
        assert all(batches[number]["input"].isfinite().all() for number in range(4))


@pytest.mark.parametrize("more", ["seed=0", "+trainer.limit_val_batches=0"])
def test_a_run_that_diverges_fails_and_keeps_no_spoilt_weights(more):
    result = attempt(*FADER, "optimiser.lr=1e30", "steps_per_epoch=3", more, "--json")
    assert result.exit_code == 1 and result.codes.count("diverged")
    assert all(weights(row)["gain"] == 1 for row in json.loads(result.stdout or "[]"))


HIDING = """
class Hiding(Fader):
    def forward(self, audio, rate):
        return super().forward(audio, rate).nan_to_num() + (0 * self.gain).sqrt().nan_to_num()
"""


def test_weights_that_are_nan_behind_a_finite_loss_are_not_kept():
    Path("mine.py").write_text(Path("mine.py").read_text() + HIDING)
    result = attempt(*FADER, "model._target_=mine.Hiding", "run_dir=a")
    assert result.exit_code == 1 and "diverged" in result.codes
    assert weights({"weights": "a/weights.safetensors"})["gain"] == 1


def test_a_silent_response_is_left_out_and_named():
    save(Path("rooms/silent.wav"), torch.zeros(1, 2 * rooms.RATE), rooms.RATE)
    save(Path("rooms/hall.wav"), 0.2 * rooms.taps(), rooms.RATE)
    settings = ["data.rooms=rooms", "data.scene.measured=1", "data.batch_size=6", "data.seconds=1"]
    with pytest.warns(AudioWarning, match=r"silent\.wav"):
        batch = make_batches(compose("train", settings)[0].data, "all", 0, 1)[0]
    assert batch["input"].isfinite().all() and batch["response"].any(-1).all()


def test_training_opens_no_connection(monkeypatch):
    tried = []
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: tried.append(address))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *address, **_: tried.append(address))
    assert attempt(*OWN, "logger=both").exit_code == 0 and not tried
