"""Descriptions of what users' programs lean on, in the form that `tests/released/` stores."""

import inspect
from pathlib import Path

import click
from support import rooms
from support.decays import save
from support.measuring import run_json


def arguments(call):
    """Each argument as `name`, `name=default`, `*rest` or `**rest`; `:name` is keyword-only."""
    described = []
    for each in inspect.signature(call).parameters.values():
        mark = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**", each.KEYWORD_ONLY: ":"}
        default = "" if each.default is each.empty else f"={each.default!r}"
        described.append(mark.get(each.kind, "") + each.name + default)
    return described


def flags(command):
    """By spelling: how many values it takes, whether it is required, and its choices."""
    described = {}
    for place, each in enumerate(p for p in command.params if isinstance(p, click.Argument)):
        described[f"argument {place}"] = [each.nargs, each.required, []]
    for each in (p for p in command.params if isinstance(p, click.Option)):
        choices = list(getattr(each.type, "choices", []))
        values = 0 if each.is_flag else each.nargs
        described |= {name: [values, each.required, choices] for name in each.opts}
    return described


def key_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, path)}
    if isinstance(value, dict):
        return {
            found
            for key, item in value.items()
            for found in (path + key, *key_paths(item, f"{path}{key}."))
        }
    return set()


def json_keys():
    """The keys that each command prints with `--json`. It writes to the working directory."""
    sounds = {
        "take": rooms.record(rooms.voice(3), rooms.taps()),
        "dry": rooms.voice(3),
        "response": 0.3 * rooms.taps(),
    }
    for name, audio in sounds.items():
        save(Path(f"{name}.wav"), audio, rooms.RATE)
    calls = (
        "calibrate --ir response.wav -o a.room",
        "dereverb take.wav -o clean --method mar",
        "separate take.wav -o stems",
        "t60 take.wav",
        "analyze response.wav",
        "score take.wav --reference dry.wav --before take.wav --room a.room --excerpt 0",
        "selftest --method inverse --seconds 1 --rate 8000 --batch-size 1 --device cpu",
        "demo dry.wav -o demo",
        "train epochs=1 steps_per_epoch=1 validation_batches=1 data.batch_size=1 data.seconds=1 "
        "logger=csv trainer.accelerator=cpu trainer.enable_progress_bar=false",
        "evaluate scenes=1 data.rate=8000 data.seconds=2 methods=[unprocessed] metrics=[si_sdr]",
    )
    return {call.split()[0]: sorted(key_paths(run_json(*call.split()))) for call in calls}
