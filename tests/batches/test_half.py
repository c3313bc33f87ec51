"""bfloat16 for the networks: nearly the same sound, or a word on why it is not used."""

import pytest
import torch
from support import rooms
from support.audio_files import load, run, save
from support.rooms import profile

from ddsp_dereverb import Dereverb, Separator
from ddsp_dereverb.batches import BatchOptions, files, separate_files
from ddsp_dereverb.batches.agreement import LEAST_AGREEMENT_DB, agreement_db
from ddsp_dereverb.io import AudioWarning

needs_bfloat16 = pytest.mark.skipif(
    not files.has_bfloat16(torch.device("cpu")), reason="needs a processor with bfloat16"
)


@pytest.fixture
def take(tmp_path):
    heard = rooms.record(rooms.voice(), rooms.taps()).T.numpy()
    return save(tmp_path / "take.wav", heard[: 3 * rooms.RATE], rooms.RATE, "FLOAT")


def agreement(*runs):
    return agreement_db(*(torch.from_numpy(load(each[0].outputs[0]))[None] for each in runs))


@needs_bfloat16
@pytest.mark.parametrize(
    "make", [Dereverb, lambda: Dereverb(profile()), lambda: Dereverb(method="quick")]
)
def test_dereverberation_differs_only_by_rounding(tmp_path, take, make):
    runs = [run(take, tmp_path / str(on), make(), half=on) for on in (True, False)]
    assert LEAST_AGREEMENT_DB < agreement(*runs) < 100


@needs_bfloat16
def test_separation_differs_only_by_rounding(tmp_path, take):
    runs = [
        separate_files(take, tmp_path / str(on), Separator(), BatchOptions(device="cpu", half=on))
        for on in (True, False)
    ]
    assert LEAST_AGREEMENT_DB < agreement(*runs) < 100


@pytest.mark.parametrize(("method", "capable"), [("quick", False), ("mar", True)])
def test_where_it_cannot_help_it_says_so(monkeypatch, tmp_path, take, method, capable):
    monkeypatch.setattr(files, "has_bfloat16", lambda device: capable)
    with pytest.warns(AudioWarning) as said:
        asked = run(take, tmp_path / "half", Dereverb(method=method), half=True)
    assert said[0].message.code == "half_unused"
    plain = run(take, tmp_path / "full", Dereverb(method=method))
    assert agreement(asked, plain) == float("inf")
