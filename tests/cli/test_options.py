"""What holds for the options of every command."""

import ast
import dataclasses
import json
from pathlib import Path

import click
import pytest
from support import rooms
from support.decays import save
from support.measuring import run, run_json

from ddsp_dereverb import cli
from ddsp_dereverb.batches import BatchOptions
from ddsp_dereverb.cli.options import Args

COMMANDS = cli.main.commands
FUNCTIONS = {
    node.name: node
    for path in Path(cli.__file__).parent.glob("*.py")
    for node in ast.parse(path.read_text("utf-8")).body
    if isinstance(node, ast.FunctionDef) and "args" in [each.arg for each in node.args.args]
}
# What each command needs besides the option that is tried. There is no a.wav.
CALLS = {
    "sweep": "a.wav",
    "calibrate": "--ir a.wav -o a.room",
    "export": "--rate 8000 -o a.onnx",
    **dict.fromkeys(("dereverb", "separate"), "a.wav -o out"),
    "match": "a.wav -o out --like ir.wav",
    **dict.fromkeys(("estimate", "t60", "analyze", "score"), "a.wav"),
}


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("ir.wav"), 0.3 * rooms.taps(), rooms.RATE)


def having(flag):
    return [name for name, each in COMMANDS.items() if any(flag in x.opts for x in each.params)]


def called(command, *more):
    return run(command, *CALLS.get(command, "").split(), *more)


def names_read(function):
    """Of `args`, by a function and by those that it hands `args` to."""
    names = set()
    for node in ast.walk(FUNCTIONS[function]):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "args":
            names |= {node.attr} if isinstance(node.ctx, ast.Load) else set()
        elif isinstance(node, ast.Call):
            name = ast.unparse(node.func).rpartition(".")[2]
            if name == "named":
                names |= {each.value for each in node.args if isinstance(each, ast.Constant)}
            elif name in FUNCTIONS and "args" in map(ast.unparse, node.args):
                names |= names_read(name)
    return names


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_read_and_nothing_else_is(name):
    declared, read = {each.name for each in COMMANDS[name].params} - {"debug"}, names_read(name)
    is_batch = "inputs" in declared
    passed_on = {each.name for each in dataclasses.fields(BatchOptions) if is_batch}
    assert declared - read - passed_on == set()
    assert read - declared - set(vars(Args)) == set()


@pytest.mark.parametrize("device", ["gpu", "cuda:99"])
@pytest.mark.parametrize("command", having("--device"))
def test_a_bad_device_is_a_wrong_call(command, device):
    assert called(command, "--device", device).exit_code == 2


@pytest.mark.parametrize("command", having("--report"))
def test_a_report_is_named_as_a_page(command):
    assert called(command, "--report", "page.wav").exit_code == 2


@pytest.mark.parametrize("command", sorted({*having("--report")} & {*having("-o")}))
def test_two_outputs_cannot_have_one_name(command):
    assert called(command, "-o", "a.html", "--report", "./a.html").exit_code == 2


def test_no_range_takes_nan():
    for name, command in COMMANDS.items():
        for each in (x for x in command.params if isinstance(x.type, click.FloatRange)):
            assert called(name, each.opts[0], "nan").exit_code == 2, (name, each.name)


@pytest.mark.parametrize(
    ("command", "flags", "code"),
    [
        ("dereverb", "--method own", "needs_weights"),
        ("dereverb", "--method mar --noise-reduction 3", "no_reductions"),
        ("dereverb", "--method mar --music keep", "no_music"),
        ("separate", "--loudness -16", "loudness_of_stems"),
    ],
)
def test_options_that_do_not_go_together_are_a_wrong_call(command, flags, code):
    result = called(command, *flags.split())
    assert (result.exit_code, result.codes) == (2, [code])


@pytest.mark.parametrize(
    "call",
    [
        "t60",
        "estimate",
        "analyze",
        "score --excerpt 0 --no-opinion",
        "calibrate -o a.room --ir",
        "dereverb -o out --method mar",
    ],
)
def test_the_json_has_the_warning_of_a_damaged_file(call):
    Path("cut.wav").write_bytes(Path("ir.wav").read_bytes()[:-400])
    (row,) = run_json(*call.split(), "cut.wav")
    assert "wrong_header" in row["warning_codes"]


@pytest.mark.parametrize("size", [20, -400])
def test_problems_of_stdin_name_no_temporary_file(size):
    content = Path("ir.wav").read_bytes()[:size]
    result = run("dereverb", "-", "-o", "a.wav", "--method", "mar", "--json", input=content)
    assert result.stderr.split(": ")[1] == json.loads(result.stdout)[0]["file"] == "-"
    assert "stdin" not in result.output
