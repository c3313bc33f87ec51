"""Profiles and SOFA files as rooms, the noise in pauses, and the experiment that uses both."""

import random
from pathlib import Path

import netCDF4
import pytest
import torch
from support import rooms
from support.decays import noise, save
from support.measuring import run_json
from support.rooms import RATE
from support.training import train
from torch.nn.functional import pad

from ddsp_dereverb import Dereverb, Room
from ddsp_dereverb.dereverb import RestoringChain
from ddsp_dereverb.dsp.convolution import convolve, fit_length
from ddsp_dereverb.errors import AudioWarning, FileError
from ddsp_dereverb.io import load_weights, save_room, write_response
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.corpus import Noises, Rooms, load
from ddsp_dereverb.training.data import make_batches
from ddsp_dereverb.training.pauses import Pauses

pytestmark = [
    pytest.mark.usefixtures("elsewhere"),
    pytest.mark.filterwarnings("ignore:.*generated stand-in"),
]


def data_config(*overrides):
    return compose("train", ["experiment=own_room", f"data.rate={RATE}", *overrides])[0].data


def batches(split, *overrides):
    return make_batches(data_config(*overrides), split, 0, 1)


def likeness(taps, other):
    """Of the tails, from 10 ms on."""
    tails = (fit_length(x[0, int(x.abs().argmax()) + 80 :], 2000) for x in (taps, other))
    return float(torch.cosine_similarity(*tails, 0))


@pytest.mark.parametrize("name", ["studio.room", "studio.sofa", "studio.wav"])
@pytest.mark.parametrize("in_folder", [False, True])
def test_one_room_is_trained_on_as_it_is_and_validated_on_other_spots(tmp_path, name, in_folder):
    path = tmp_path / "rooms" / name
    if name.endswith(".room"):
        save_room(rooms.profile(), path)
    else:
        write_response(path, 0.3 * rooms.taps(), RATE)
    setting = f"data.rooms={path.parent if in_folder else path}"
    data = data_config(setting, "data.seconds=1", "data.batch_size=1")
    seen, unseen = (make_batches(data, x, 0, 1)[0]["response"][0] for x in ("train", "validation"))
    assert likeness(seen, rooms.taps()) > 0.95 and abs(likeness(unseen, rooms.taps())) < 0.3
    assert Room.from_response(unseen, RATE).t60 == pytest.approx(0.5, rel=0.15)


def test_the_measurements_of_a_sofa_file_are_the_spots_of_a_room(tmp_path):
    taps = torch.stack([fit_length(rooms.taps(spot), 4000) for spot in range(3)])
    with netCDF4.Dataset(tmp_path / "hall.sofa", "w") as file:
        for axis, size in {"M": 3, "R": 1, "N": 4000, "I": 1}.items():
            file.createDimension(axis, size)
        file.createVariable("Data.IR", "f8", ("M", "R", "N"))[:] = taps.numpy()
        file.createVariable("Data.SamplingRate", "f8", ("I",))[:] = RATE
    seen, unseen = (
        [next(n for n in range(3) if load(piece, RATE).equal(taps[n])) for piece in found.pieces]
        for found in (Rooms(str(tmp_path / "hall.sofa"), x) for x in ("train", "validation"))
    )
    assert len(unseen) == 1 and sorted(seen + unseen) == [0, 1, 2]


def test_a_folder_may_mix_the_kinds_and_a_damaged_profile_is_named(tmp_path):
    save_room(rooms.profile(), tmp_path / "rooms/a.room")
    save(tmp_path / "rooms/b.wav", 0.3 * rooms.taps(), RATE)
    assert {piece.group for piece in Rooms(str(tmp_path / "rooms"), "all").pieces} == {"a", "b"}
    Path("rooms/c.room").write_text("no")
    with pytest.warns(AudioWarning, match=r"c\.room"):
        assert len(Rooms("rooms", "all").pieces) == 2


def test_one_noise_is_validated_on_its_last_fifth(tmp_path):
    path = save(tmp_path / "fan.wav", 0.1 * noise(1, 5 * RATE), RATE)
    found = [Noises(str(path), split).pieces[0] for split in ("train", "validation")]
    assert [(each.start, each.seconds) for each in found] == [(0, 4), (4 * RATE, 1)]


def take(seed, snr_db=20):
    """The voice of a take with two pauses, and its noise, which whistles at 1 kHz."""
    dry = pad(rooms.voice(2, seed=seed), (0, RATE)).repeat(1, 2)
    voice = convolve(dry, rooms.taps())[:, : dry.shape[-1]]
    whistle = torch.sin(2 * torch.pi * 1000 * torch.arange(dry.shape[-1]) / RATE)
    hiss = noise(*dry.shape, seed=seed) + 2 * whistle
    return 0.03 * voice / voice.std(), 0.03 * 10 ** (-snr_db / 20) * hiss / hiss.std()


@pytest.fixture
def takes(tmp_path):
    for seed in range(2):
        save(tmp_path / f"takes/{seed}.wav", sum(take(seed)), RATE)
    return str(tmp_path / "takes")


def test_pauses_hold_the_noise_and_no_voice_and_the_splits_share_none(takes):
    seen, unseen = (Pauses(takes, split) for split in ("train", "validation"))
    used = torch.zeros(2, 7 * RATE)
    for piece in seen.pieces + unseen.pieces:
        where, seed = slice(piece.start, piece.start + piece.frames), int(piece.path.stem)
        voice, hiss = (x[:, where].square().sum() for x in take(seed))
        assert voice < 0.1 * hiss
        used[seed, where] += 1
    assert used.max() == 1 and used.sum() > 3 * RATE and seen and unseen
    made, snr_db = seen.noise(4 * RATE, RATE, random.Random(0))
    assert snr_db == pytest.approx(20, abs=1)
    assert (made.unfold(-1, 800, 400).std(-1) - 1).abs().max() < 0.25


def test_digital_silence_is_no_pause_and_takes_without_one_are_named(takes, tmp_path):
    voice = rooms.record(rooms.voice(3), rooms.taps())[:, : 3 * RATE]
    gated = save(tmp_path / "takes/gated.wav", pad(voice, (0, 2 * RATE)), RATE)
    with pytest.raises(FileError, match=r"gated\.wav") as refusal:
        Pauses(str(gated), "train")
    assert refusal.value.code == "no_pauses"
    with pytest.warns(AudioWarning, match=r"gated\.wav"):
        Pauses(takes, "train")


def test_a_scene_has_the_noise_of_the_takes_at_their_level(takes):
    heard, quiet = (
        batches("train", f"data.takes={takes}", f"data.scene.louder_db={db}")[0]["input"][0, 0]
        for db in (0, -100)
    )
    assert si_sdr(quiet, heard) == pytest.approx(20, abs=1.5)
    spectrum = torch.fft.rfft(heard - quiet).abs()
    assert spectrum.argmax() * RATE / len(heard) == pytest.approx(1000, abs=10)


def test_what_is_missing_or_unused_is_said(takes):
    with pytest.warns(AudioWarning, match="data.speech"):
        batches("train")
    with pytest.warns(AudioWarning, match="data.takes"):
        batches("train", "data=live_talker", f"+data.takes={takes}")
    with pytest.warns(AudioWarning, match="data.drums"):
        batches("train", "data=live_talker", f"data.drums={takes}")


def test_the_recipe_for_pairs_tunes_the_default():
    for seed in range(2):
        save(Path(f"two/dry/{seed}.wav"), rooms.voice(2, seed=seed), RATE)
        heard = rooms.record(rooms.voice(2, seed=seed), rooms.taps())
        save(Path(f"two/reverberant/{seed}.wav"), heard, RATE)
    row = train("experiment=own_room", "data=paired", "data.pairs=two", f"data.rate={RATE}")
    tuned = load_weights(row["weights"])
    assert isinstance(tuned, RestoringChain)
    assert si_sdr(Dereverb()(heard, RATE), Dereverb(tuned=tuned)(heard, RATE)) > 15


def test_evaluate_cleans_with_the_response_of_a_scene():
    small = [f"data.rate={RATE}", "data.seconds=3", "scenes=1", "metrics=[si_sdr]"]
    still = ["data=own_room", "data.scene.metres=0.001", "data.scene.snr_db=50"]
    (result,) = run_json("evaluate", *small, *still, "methods=[calibrated]")
    assert result["items"][0]["si_sdr_gain"] > 10
