"""Room profiles and weights. The files beside this stand for what users keep: never redo them."""

import json
import math
import os
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import rooms
from support.audio_files import refused

from ddsp_dereverb import Dereverb
from ddsp_dereverb.dereverb import DecayedDeconvolution, TailSuppression
from ddsp_dereverb.dereverb.room import judge
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.io import load_room, load_weights, save_room, save_weights
from ddsp_dereverb.io.atomic import guarding_inputs
from ddsp_dereverb.io.saved import ROOM
from ddsp_dereverb.networks import MaskNetwork
from ddsp_dereverb.training.checkpoints import read_checkpoint

SAVED = Path(__file__).parent


def test_a_room_comes_back_whole(tmp_path):
    room = replace(rooms.profile(), t60=math.nan, warnings=("too noisy",))
    save_room(room, tmp_path / "a.room")
    loaded = load_room(tmp_path / "a.room")
    assert math.isnan(loaded.t60)
    for name, value in vars(room).items():
        if name != "t60":
            assert (
                torch.equal(value, getattr(loaded, name))
                if torch.is_tensor(value)
                else value == getattr(loaded, name)
            )


@pytest.mark.parametrize(
    "model", [DecayedDeconvolution("cepstral", decay=0.3), MaskNetwork("unet", 1, levels=2)]
)
def test_weights_come_back_whole(tmp_path, model):
    save_weights(model, tmp_path / "w.safetensors")
    loaded = load_weights(tmp_path / "w.safetensors")
    assert loaded.settings == model.settings
    torch.testing.assert_close(loaded.state_dict(), model.state_dict())


def test_version_1_files_still_work():
    room, tuned = load_room(SAVED / "v1.room"), load_weights(SAVED / "v1.safetensors")
    assert room.t60 == pytest.approx(0.5, rel=0.1)
    assert float(tuned.decay_matrix.decay(torch.tensor([1000.0])).detach()) == pytest.approx(20)
    dry = rooms.voice(2)
    take = rooms.record(dry, room.response)
    assert (
        rooms.closeness(dry, Dereverb(room, "inverse", tuned=tuned)(take, room.rate).detach()) > 15
    )
    checkpoint = read_checkpoint(SAVED / "v1.ckpt")
    tuned.load_state_dict(
        {k.removeprefix("model."): v for k, v in checkpoint["state_dict"].items()}
    )
    assert checkpoint["global_step"] == 1


def test_warnings_that_were_saved_without_codes_still_grade_the_room(tmp_path):
    tensors, header = ROOM.load(SAVED / "v1.room")
    header["warnings"] = ["the recording seems clipped; record it more softly", "something else"]
    ROOM.save(tmp_path / "a.room", tensors, header, False)
    room = load_room(tmp_path / "a.room")
    assert [each.code for each in room.warnings] == ["clipped", "other"]
    assert judge(room).grade == "bad"


class Holder(torch.nn.Module):
    def __init__(self, parts):
        super().__init__()
        self.parts = torch.nn.ModuleList(parts)


def test_parts_that_were_saved_under_the_paths_of_an_earlier_release_are_found(tmp_path):
    old = ["dereverb.deconvolution.DecayedDeconvolution", "dereverb.tail.TailSuppression"]
    names = [f"ddsp_dereverb.{name}" for name in old]
    settings = {"parts": [{"_target_": name} for name in names]}
    model = Holder([DecayedDeconvolution(), TailSuppression()])
    save_weights(model, tmp_path / "w.safetensors", settings=settings)
    loaded = load_weights(tmp_path / "w.safetensors", trust=[Holder, names[1]])
    assert list(map(type, loaded.parts)) == list(map(type, model.parts))


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_what_is_made_from_private_weights_is_private(tmp_path):
    save_weights(DecayedDeconvolution(), tmp_path / "mine.safetensors")
    (tmp_path / "mine.safetensors").chmod(0o600)
    with guarding_inputs():
        save_weights(load_weights(tmp_path / "mine.safetensors"), tmp_path / "copy.safetensors")
    assert not (tmp_path / "copy.safetensors").stat().st_mode & 0o077


def test_a_checkpoint_of_version_2_opens_with_its_losss_parameters():
    checkpoint = read_checkpoint(SAVED / "v2.ckpt")
    assert checkpoint["ddsp_dereverb_version"] == 2
    assert checkpoint["state_dict"]["loss_adversarial_.calls"] == 1
    assert len(checkpoint["optimizer_states"][0]["param_groups"]) == 2


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.one_of(st.integers(0, 900), st.integers(0, 10**6)), st.integers(1, 255), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path_factory, place, flip, truncate):
    content = bytearray((SAVED / "v1.room").read_bytes())
    place %= len(content)
    content[place] ^= flip
    path = tmp_path_factory.mktemp("damage") / "a.room"
    path.write_bytes(content[:place] if truncate else content)
    try:
        room = load_room(path)
    except FileError as error:
        assert str(error).startswith(str(path))
    else:
        assert torch.equal(room.response, load_room(SAVED / "v1.room").response)


def test_other_files_are_refused_by_name(tmp_path):
    newer = json.dumps({"kind": "room profile", "version": 99})
    safetensors.torch.save_file({}, tmp_path / "new.room", {"ddsp_dereverb": newer})
    torch.save({"response": torch.ones(3)}, tmp_path / "pickle.room")
    for path, code in (
        (tmp_path / "new.room", "newer_format"),
        (tmp_path / "pickle.room", "bad_room_profile"),
        (SAVED / "v1.safetensors", "bad_room_profile"),
        (tmp_path / "absent.room", "bad_room_profile"),
    ):
        with pytest.raises(FileError) as caught:
            load_room(path)
        assert (caught.value.code, caught.value.path) == (code, path)


def test_weights_that_are_not_finite_are_refused(tmp_path):
    model = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(model.bias, math.inf)
    save_weights(model, tmp_path / "a", settings={"in_features": 1, "out_features": 1})
    with refused("bad_weights"):
        load_weights(tmp_path / "a", trust=torch.nn.Linear)


def test_settings_that_are_no_plain_values_are_refused(tmp_path):
    with refused("unsavable", InputError):
        save_weights(torch.nn.Identity(), tmp_path / "a", settings={"value": torch.zeros(())})
