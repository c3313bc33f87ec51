"""What the released manual shows still works. The files beside this one record it."""

import json
import pkgutil
from pathlib import Path

import torch
from support import surface

from ddsp_dereverb.cli import main


def released(name):
    return json.loads(Path(__file__).with_name(f"{name}.json").read_text("utf-8"))


def takes_old_calls(old, new):
    """The old arguments keep their places and defaults, and the new ones can be left out."""

    def kept(was, now):
        return now == was or ("=" not in was and now.startswith(f"{was}="))

    placed = [each for each in old if not each.startswith((":", "**"))]
    return (
        all(kept(was, now) for was, now in zip(placed, new, strict=False))
        and all(any(kept(was.lstrip(":"), now.lstrip(":")) for now in new) for was in old)
        and all("=" in now or now.startswith("*") or now in old for now in new)
    )


def test_every_name_in_the_reference_takes_its_old_calls():
    broken = {}
    for name, old in released("calls").items():
        found = pkgutil.resolve_name(f"ddsp_dereverb{name}")
        if old and not takes_old_calls(old, new := surface.arguments(found)):
            broken[name] = old, new
    assert broken == {}


def test_every_command_takes_its_old_flags():
    for name, old in released("flags").items():
        new = surface.flags(main.get_command(None, name))
        assert old.keys() <= new.keys()
        for flag, (values, required, choices) in new.items():
            old_values, was_required, old_choices = old.get(flag, (values, False, []))
            assert values == old_values and required <= was_required, (name, flag)
            assert not choices or set(old_choices) <= set(choices), (name, flag)


def test_every_command_prints_its_old_json_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        printed = surface.json_keys()
    finally:
        torch.use_deterministic_algorithms(False)
    for command, keys in released("json_keys").items():
        assert set(keys) <= set(printed[command]), command
