"""Errors and warnings: their fields, and who words their remedies."""

import ast
import copy
import json
import pickle
import re
import warnings
from pathlib import Path

import pytest
from support.decays import RATE, noise, save
from support.measuring import run

import ddsp_dereverb
from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches import dereverb_files
from ddsp_dereverb.errors import AudioWarning, FileError, InputError, Message, describe

FULL = Message("full", "has 9 channels", "use `wav`", where="0:00 to 0:30", most=8)


def test_a_message_is_its_text():
    assert FULL.about("a.wav") == "a.wav: has 9 channels; use `wav` (0:00 to 0:30)"
    assert json.dumps(Message("short", "is short")) == '"is short"'
    assert Message.of("mine; all of it").record()["cause"] == "mine; all of it"


@pytest.mark.parametrize(
    "again",
    [
        copy.deepcopy,
        lambda message: pickle.loads(pickle.dumps(message)),
        lambda message: Message(**json.loads(json.dumps(message.record()))),
        lambda message: pickle.loads(pickle.dumps(InputError(message))).message,
        lambda message: pickle.loads(pickle.dumps(FileError("a.wav", message))).problem,
    ],
)
def test_a_message_keeps_its_fields(again):
    assert again(FULL) == FULL and vars(again(FULL)) == vars(FULL)


def test_errors_and_warnings_have_the_fields_of_their_message():
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.warn(FULL, AudioWarning, stacklevel=1)
    for each in (InputError(FULL), FileError("a.wav", FULL), caught[0].message):
        assert (each.code, each.cause, each.remedy) == ("full", "has 9 channels", "use `wav`")
        assert str(each).endswith(FULL)


def test_errors_of_plain_text_work_as_released():
    error = FileError("a.wav", "is odd; mend it")
    assert (str(error), error.problem, error.code) == (
        "a.wav: is odd; mend it",
        error.args[1],
        "other",
    )
    assert describe(InputError("two\nlines"), "a.wav") == "a.wav: two lines"
    assert describe(OSError(28, "No space", "b.wav"), "a.wav").startswith("b.wav: No space; ")


def test_another_wording_changes_only_the_remedy():
    message = FULL.about("{a}; b.wav")
    assert (
        message.worded({"full": "keep {most}"})
        == "{a}; b.wav: has 9 channels; keep 8 (0:00 to 0:30)"
    )
    assert message.worded({"full": ""}) == "{a}; b.wav: has 9 channels (0:00 to 0:30)"
    assert message.worded({"short": "wait"}) is message


def test_the_library_and_the_command_each_word_the_remedy(tmp_path):
    take, taken = (save(tmp_path / name, 0.1 * noise(1, RATE)) for name in ("a.wav", "b.wav"))
    (result,) = dereverb_files(take, taken, Dereverb(method="mar"))
    assert (result.error.code, result.error.cause) == ("exists", "already exists")
    assert "overwrite=True" in result.error.remedy
    printed = run("dereverb", take, "-o", taken, "--method", "mar", "--json")
    (row,) = json.loads(printed.stdout)
    assert row["error"] == f"{taken}: already exists; use --overwrite to replace it"
    assert row["error"] in printed.stderr and row["error_code"] == "exists"


def test_json_has_the_codes_beside_the_texts(tmp_path):
    silent = save(tmp_path / "silent.wav", 0 * noise(1, RATE))
    (row,) = json.loads(run("dereverb", silent, "-o", tmp_path / "out", "--json").stdout)
    assert (row["notes"], row["note_codes"]) == (["is silent, so nothing was changed"], ["silent"])
    assert (row["error_code"], row["warning_codes"]) == (None, [])
    (row,) = json.loads(run("t60", silent, "--method", "mar", "--json").stdout)
    assert (row["reason_code"], row["warning_codes"]) == ("silent", ["mar_on_mono"])
    (row,) = json.loads(run("analyze", save(tmp_path / "n.wav", noise(1, RATE)), "--json").stdout)
    assert row["warning_codes"] == ["not_a_response"] and row["warnings"][0].endswith("use --sweep")


def calls_in_the_library():
    package = Path(ddsp_dereverb.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if path.parent.name != "cli":
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Call) and node.args:
                    yield f"{path.name}:{node.lineno}", ast.unparse(node.func), node


def test_no_error_of_the_library_is_plain_text_or_names_a_flag():
    plain, flags = [], []
    for place, name, call in calls_in_the_library():
        *others, text = call.args[name == "FileError" :] or call.args
        if is_ours := name.rpartition(".")[2] in ("InputError", "FileError", "warn"):
            plain += [place] * (not others and isinstance(text, ast.Constant | ast.JoinedStr))
        if is_ours or name in ("Message", "bad_setting"):
            flags += [place] * bool(re.search(r"\W--[a-z]", ast.unparse(call)))
    assert (plain, flags) == ([], [])


def test_a_score_that_is_missing_has_a_code_and_the_commands_remedy(tmp_path):
    pytest.importorskip("mosqito")
    loud = save(tmp_path / "a.wav", 0.2 * noise(1, RATE))
    arguments = ("score", loud, "--full-scale-spl", "160", "--no-opinion")
    (row,) = json.loads(run(*arguments, "--json").stdout)
    assert row["reason_codes"]["loudness"] == "beyond_hearing"
    assert row["reasons"]["loudness"].endswith("lower --full-scale-spl")
    assert "lower --full-scale-spl" in run(*arguments).stdout
