"""What each release offered is still there. The folders beside this record it: never redo them.

`first` is commit bc0f7d4. `second` is f3b2e0b, and has only what is in an `__all__` or the manual.
"""

import importlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
import torch
from omegaconf import OmegaConf
from support import surface

import ddsp_dereverb
from ddsp_dereverb import moved
from ddsp_dereverb.cli import main
from ddsp_dereverb.io import load_room
from ddsp_dereverb.io.saved.weights import CLASSES
from ddsp_dereverb.pretrained import Dereverb, load_shipped
from ddsp_dereverb.resources import shipped
from ddsp_dereverb.training.config import build
from ddsp_dereverb.training.run_folder import claim_folder, identity

HERE = Path(__file__).parent
RELEASES = ("first", "second")
each_release = pytest.mark.parametrize("release", RELEASES)


def released(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text("utf-8"))


def find(module, name):
    found = importlib.import_module((moved.PREFIX + module).rstrip("."))
    for part in name.split("."):
        found = getattr(found, part)
    return found


@each_release
def test_every_name_imports_from_where_it_did(release):
    missing = [
        f"{module}.{name}"
        for module, names in released(release, "names").items()
        for found in [importlib.import_module(module)]
        for name in names
        if not hasattr(found, name)
    ]
    assert missing == []


def test_old_paths_work_as_the_first_import_and_give_the_same_objects():
    program = (
        "import ddsp_dereverb.io.pretrained, ddsp_dereverb.io.build as old\n"
        "from ddsp_dereverb.io import *\n"
        "from ddsp_dereverb.dereverb import *\n"
        "from ddsp_dereverb.acoustics import simulate\n"
        "from ddsp_dereverb import batches, from_files\n"
        "assert old is from_files and dereverb_files is batches.dereverb_files\n"
        "assert ddsp_dereverb.io.pretrained.Dereverb is ddsp_dereverb.Dereverb\n"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_table_of_moves_leads_somewhere_and_nowhere_else():
    for old, new in moved.NAMES.items():
        assert find(*old.rsplit(".", 1)) is find(*new.rsplit(".", 1))
    with pytest.raises(ImportError):
        from ddsp_dereverb.io import nothing  # noqa: F401


def test_the_project_itself_uses_no_old_path():
    """They would slip past the import rule and the type checker."""
    old = re.compile(rf"ddsp_dereverb\.({'|'.join(map(re.escape, moved.MODULES))})\b")
    files = [
        *Path(ddsp_dereverb.__file__).parent.rglob("*.py"),
        *shipped("configs").rglob("*.yaml"),
    ]
    users = [path.name for path in files if old.search(path.read_text("utf-8"))]
    assert users == ["run_folder.py"]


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


@each_release
def test_every_function_and_class_takes_its_old_calls(release):
    broken = {
        name: (old, new)
        for name, old in released(release, "arguments").items()
        if not takes_old_calls(old, new := surface.arguments(find(*name.split(":"))))
    }
    assert broken == {}


@each_release
def test_every_command_takes_its_old_flags(release):
    old = released(release, "flags")
    new = {
        f"{name} {flag}": form
        for name in {key.split()[0] for key in old}
        for flag, form in surface.flags(main.get_command(None, name)).items()
    }
    assert old.keys() <= new.keys()
    for flag, (values, required, choices) in new.items():
        old_values, was_required, old_choices = old.get(flag, (values, False, []))
        assert values == old_values and required <= was_required, flag
        assert not choices or set(old_choices) <= set(choices), flag


def test_every_command_prints_its_old_json_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        printed = surface.json_keys()
    finally:
        torch.use_deterministic_algorithms(False)
    for release in RELEASES:
        for command, keys in released(release, "json_keys").items():
            assert set(keys) <= set(printed[command]), (release, command)


@pytest.mark.filterwarnings("ignore:.*cleans without the room profile")
@each_release
def test_modules_load_their_released_state_dicts(release):
    """Each released key loads, and reaches its tensor if the method has one."""
    models = surface.models(load_room(HERE.parent / "io/saved/v1.room"))
    for name, keys in released(release, "state").items():
        earlier = model = models[name]
        if release == "first" and getattr(model, "restoring", None):
            earlier = Dereverb(model.room, model.method, tuned=load_shipped("dereverb"))
        state = surface.state_as_released(earlier, keys)
        model.load_state_dict(state)
        assert set(surface.state_names(model)) <= set(keys), name
        assert all(torch.equal(x, state[key]) for key, x in model.state_dict().items()), name
        if earlier is not model:
            earlier.load_state_dict(state)
            take = torch.randn(1, 8000)
            assert torch.equal(model(take, 8000), earlier(take, 8000)), name


def test_weights_with_released_settings_still_fit_their_class():
    for name, saved in released("second", "weights").items():
        assert surface.layout(CLASSES[saved["class"]](**saved["settings"])) == saved["layout"], name
        assert type(load_shipped(name)).__name__ == saved["class"]


@each_release
def test_every_target_resolves(release):
    for target in released(release, "targets"):
        found, name = hydra.utils.get_object(target), target.rpartition(".")[2]
        assert found.__name__ == name and isinstance(found, type) == name[0].isupper()


def test_a_saved_run_keeps_its_folder_under_the_present_targets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved, present = (OmegaConf.load(HERE / "first/config.yaml") for _ in range(2))
    present.data.scene._target_ = "ddsp_dereverb.training.scenes.Calibrated"
    assert build(saved.data.scene) == build(present.data.scene)
    assert identity(saved) == identity(present) == "dd13c02c"
    folder = Path("runs/decay-dd13c02c")
    folder.mkdir(parents=True)
    shutil.copy(HERE / "first/config.yaml", folder)
    assert claim_folder(present) == folder


def test_a_run_of_the_second_release_keeps_its_folder():
    saved = OmegaConf.load(HERE / "second/config.yaml")
    assert identity(saved) == "d8cd81bc"
    assert isinstance(build(saved.model), torch.nn.Module) and callable(build(saved.data.scene))
