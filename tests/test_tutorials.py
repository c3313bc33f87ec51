"""The tutorials, followed step by step."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.measuring import run
from support.speech import RATE, WHISPER, fetched, spoken
from support.training import TINY
from torch.nn.functional import pad

from ddsp_dereverb.io import load_weights, read_audio, save_room
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.metrics.recognition import word_errors

DOCS = Path(__file__).parents[1] / "docs"
STEP = re.compile(
    r"(?:^Save this as `(?P<file>[^`]+)`:\n\n)?^```\w+\n(?P<code>.*?)^```"
    r"|^ {4}(?P<command>(?:ddsp-dereverb|cd) [^\n]*)",
    re.DOTALL | re.MULTILINE,
)


@pytest.fixture
def follow(tmp_path, monkeypatch):
    def steps(page, **briefer):
        """`briefer` has more arguments for a command, to cut its work short."""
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
                result = run(*words[1:], *briefer.get(words[1], ()))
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


def test_a_room_from_speech_trains_a_network_that_drives_the_chain(follow):
    found = follow("tutorial-learnt-room.md")
    assert found["t60"] == pytest.approx(0.6, rel=0.2)
    assert found["driven"] > found["fixed"] + 1
    easy, hard = found["controls"]["epsilon"][:, 4]
    assert hard > 2 * easy


def test_a_model_and_a_loss_of_ones_own(follow):
    save(Path("take.wav"), rooms.record(rooms.voice(2), rooms.taps()), rooms.RATE)
    found = follow("tutorial-own-model.md")
    assert si_sdr(found["clean"], read_audio("../clean.wav")[0]) > 15
    assert not torch.allclose(found["clean"], found["take"], atol=1e-2)
    assert "validation/envelope" in next(Path("../tail/csv").glob("*/metrics.csv")).read_text()


def test_from_a_manifest_and_a_profile_to_a_recogniser(follow):
    fetched(WHISPER)
    said = {"rms": "the children went home after school", "slt": "please open the window"}
    taps = rooms.taps(rate=RATE)
    with Path("speech.jsonl").open("w") as file:
        for voice, text in said.items():
            save(Path(f"dry/{voice}.wav"), dry := spoken(text, voice), RATE)
            save(Path(f"takes/{voice}.wav"), rooms.record(pad(dry, (0, 2 * RATE)), taps, 30), RATE)
            print(json.dumps({"audio_filepath": f"dry/{voice}.wav", "text": text}), file=file)
    save_room(rooms.profile(rate=RATE), "studio.room")
    found = follow("tutorial-own-room.md", train=TINY, evaluate=["scenes=2"])
    differences = Path("comparison/table.md").read_text("utf-8").partition("minus that")[2]
    assert differences.count("±") == 2
    assert (
        sum(word_errors(*pair)[0] for pair in zip(said.values(), found["texts"], strict=True)) <= 1
    )
    alone = found["front_end"](found["clips"][1], RATE)
    assert found["lengths"][1] < found["lengths"][0]
    assert si_sdr(alone[0], found["dry"][1, : alone.shape[-1]]) > 60
