"""The tutorials, followed step by step."""

import re
import shlex
import sys
from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.measuring import run

from ddsp_dereverb.io import load_weights, read_audio
from ddsp_dereverb.metrics import si_sdr

DOCS = Path(__file__).parents[1] / "docs"
STEP = re.compile(
    r"(?:^Save this as `(?P<file>[^`]+)`:\n\n)?^```\w+\n(?P<code>.*?)^```"
    r"|^ {4}(?P<command>(?:ddsp-dereverb|cd) [^\n]*)",
    re.DOTALL | re.MULTILINE,
)


@pytest.fixture
def follow(tmp_path, monkeypatch):
    def steps(page):
        names = {}
        for step in STEP.finditer((DOCS / page).read_text("utf-8").replace("\\\n", " ")):
            if step["file"]:
                Path(step["file"]).parent.mkdir(parents=True, exist_ok=True)
                Path(step["file"]).write_text(step["code"], "utf-8")
            elif step["code"]:
                exec(compile(step["code"], page, "exec"), names)
            elif (words := shlex.split(step["command"]))[0] == "cd":
                monkeypatch.chdir(words[1])
            else:
                result = run(*words[1:])
                assert result.exit_code == 0, result.output
        return names

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    yield steps
    sys.modules.pop("masks", None)
    torch.use_deterministic_algorithms(False)


def test_the_chain_by_hand_is_the_built_in_one_and_gains_from_tuning(follow):
    found = follow("tutorial-chain.md")
    assert found["after"] < found["before"] and Path("steps.png").stat().st_size
    assert si_sdr(found["dry"], found["dried"]) > si_sdr(found["dry"], found["take"]) + 5
    call = (found["take"], 48_000, found["recorded"], found["played"])
    tuned = load_weights("tuned.safetensors")
    assert si_sdr(tuned(*call), found["by_hand"](*call)["output"]) > 80


def test_a_model_and_a_loss_of_ones_own(follow):
    save(Path("take.wav"), rooms.record(rooms.voice(2), rooms.taps()), rooms.RATE)
    found = follow("tutorial-own-model.md")
    assert si_sdr(found["clean"], read_audio("../clean.wav")[0]) > 15
    assert not torch.allclose(found["clean"], found["take"], atol=1e-2)
    assert "validation/envelope" in next(Path("../tail/csv").glob("*/metrics.csv")).read_text()
