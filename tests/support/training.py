"""Runs that take a moment, and a user's own code to run."""

from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from support.measuring import run, run_json

from ddsp_dereverb.cli.console import plain
from ddsp_dereverb.cli.experiments import in_job
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io.saved import load_state
from ddsp_dereverb.training import train as training
from ddsp_dereverb.training.checkpoints import read_checkpoint
from ddsp_dereverb.training.config import compose

TINY = [
    "epochs=1",
    "steps_per_epoch=1",
    "validation_batches=1",
    "data.batch_size=1",
    "data.seconds=1",
]
QUIET = ["logger=csv", "trainer.accelerator=cpu", "trainer.enable_progress_bar=false"]
OWN = ["data=reverberant", "loss=si_sdr", "model=custom", "model._target_=mine.Net"]
# Its loss is the square of one gain, so that every step goes the same way, whatever the data.
FADER = [*OWN, "model._target_=mine.Fader", "loss.si_sdr.loss._target_=mine.Energy", "cool_down=0"]
CODE = """
from pathlib import Path

import lightning
import torch
from hydra.experimental.callback import Callback

Path("imported").touch()


class Net(torch.nn.Module):
    channels = 1

    def __init__(self, taps=5, after=None):
        super().__init__()
        self.filter, self.after = torch.nn.Conv1d(1, 1, taps, padding="same", bias=False), after

    def forward(self, audio, rate):
        audio = self.filter(torch.nn.functional.dropout(audio, 0.2, self.training))
        return self.after(audio) if self.after else audio


class Fader(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, audio, rate):
        return self.gain * audio / audio.square().mean().sqrt()


class Energy(torch.nn.Module):
    def forward(self, estimate, target, rate):
        return estimate.square().mean()


class Steps(lightning.Callback):
    def on_train_batch_end(self, trainer, *_):
        with open("steps", "a") as file:
            print(trainer.global_step, file=file)


class Returned(Callback):
    def on_job_end(self, config, job_return, **_):
        Path("returned").write_text(repr(job_return.return_value))
"""
COUNTED = "+callbacks.steps._target_=mine.Steps"


def train(*overrides):
    """The results of one run, without the launcher, which takes longer than such a run."""
    (config,) = compose("train", [*TINY, *QUIET, *overrides])
    with in_job():
        return plain(training.train(config))


def command(*arguments):
    return run_json("train", *TINY, *QUIET, *arguments)


@contextmanager
def refused(code):
    with pytest.raises(InputError) as caught:
        yield
    assert caught.value.code == code


def attempt(*arguments):
    return run("train", *TINY, *QUIET, *arguments)


def weights(row):
    return load_state(row["weights"])


def last_weights(row):
    """Where training ended, which a step or two may have made worse than the start."""
    state = read_checkpoint(Path(row["run_dir"], "last.ckpt"))["state_dict"]
    return {key.removeprefix("model."): value for key, value in state.items()}


def small_recogniser(folder):
    """A folder with the front of a wav2vec 2.0 that is narrow and random."""
    generator = torch.Generator().manual_seed(0)
    shapes = {
        "0.conv.weight": (16, 1, 10),
        "0.layer_norm.weight": (16,),
        "0.layer_norm.bias": (16,),
    }
    shapes |= {f"{n}.conv.weight": (16, 16, 3 if n < 5 else 2) for n in range(1, 7)}
    state = {
        f"wav2vec2.feature_extractor.conv_layers.{name}": torch.randn(shape, generator=generator)
        / 4
        for name, shape in shapes.items()
    }
    save_file(state, f"{folder}/model.safetensors")
    return str(folder)
