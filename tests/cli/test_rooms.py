"""`estimate` and `match`."""

import json
import random

import pytest
import soundfile
import torch
from support.decays import save
from support.measuring import run, run_json
from support.scenes import RATE, hall, level_db, speech, spoken_in

from ddsp_dereverb import ParametricRoom, Room, analyze_response
from ddsp_dereverb.batches.matching import read_scene
from ddsp_dereverb.dsp.bands import band_filter
from ddsp_dereverb.dsp.convolution import convolve, resample
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.estimation import BandEnvelopeLoss, figures
from ddsp_dereverb.estimation.matching import Scene
from ddsp_dereverb.io import load_weights, read_audio, save_room, save_weights
from ddsp_dereverb.simulation.sounds import synthetic_music


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A folder with a take, the room and the report that `estimate` made of it, and a line."""
    folder = tmp_path_factory.mktemp("scene")
    save(folder / "take.wav", spoken_in(hall(), 35), RATE)
    save(folder / "line.wav", line(), RATE)
    outputs = "-o", folder / "room.safetensors", "--report", folder / "room.html"
    (row,) = run_json("estimate", folder / "take.wav", *outputs)
    (folder / "row.json").write_text(json.dumps(row))
    return folder


def line():
    return 0.1 * speech()[:, 3 * RATE :]


def matched(scene, like, folder, *more):
    run_json("match", scene / "line.wav", "--like", like, "-o", folder / "out.wav", *more)
    return read_audio(folder / "out.wav")[0]


def test_estimate_gives_the_figures_the_room_and_a_page(scene):
    row = json.loads((scene / "row.json").read_text())
    true = analyze_response(hall(), RATE)
    assert row["bands_hz"] == [125, 250, 500, 1000, 2000, 4000] and row["reason"] is None
    assert row["t60"][2:5] == pytest.approx([0.7] * 3, rel=0.2)
    assert row["c50"][2:5] == pytest.approx(true.values["c50"][0, 3:6].tolist(), abs=2)
    assert row["sti"] == pytest.approx(float(true.broadband["sti"]), abs=0.05)
    assert row["speech_level"] - row["noise_level"] == pytest.approx(35.5, abs=2)
    assert row["sti_in_noise"] < row["sti"] and abs(row["drr"]) < 4
    assert isinstance(load_weights(scene / "room.safetensors"), ParametricRoom)
    assert (scene / "room.html").read_text("utf-8").count("<img") == 2


def test_a_pair_at_two_rates_gives_a_response_with_the_figures_that_were_printed(scene, tmp_path):
    dry = save(tmp_path / "dry.wav", resample(speech(), RATE, 44_100), 44_100)
    options = "--dry", dry, "--form", "stereo", "-o", tmp_path / "response.wav"
    (row,) = run_json("estimate", scene / "take.wav", *options)
    found = analyze_response(*read_audio(tmp_path / "response.wav"))
    assert found.values["t20"][:, 4].tolist() == pytest.approx([row["t60"][3]] * 2, rel=0.05)
    assert found.broadband["drr"].tolist() == pytest.approx([row["drr"]] * 2, abs=0.5)


def test_music_silence_and_a_sweep_get_nulls_with_their_cause(tmp_path):
    sounds = {
        "is_music": synthetic_music(4, RATE, random.Random(0)),
        "silent": torch.zeros(1, 3 * RATE),
        "is_sweep": measurement_sweep(RATE, duration=3.0),
    }
    files = [save(tmp_path / f"{code}.wav", sound, RATE) for code, sound in sounds.items()]
    rows = run_json("estimate", *files)
    assert [row["reason_code"] for row in rows] == list(sounds)
    assert {x for row in rows for x in (*row["t60"], *row["c50"], row["drr"], row["sti"])} == {None}
    assert run("estimate", files[1], "-o", tmp_path / "room.wav").exit_code == 1
    assert run("match", files[0], "--like", files[1], "-o", tmp_path / "room.wav").exit_code == 1
    assert not (tmp_path / "room.wav").exists()


def test_speech_is_found_after_a_silent_opening_and_empty_bands_get_nulls(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "LISTENED_SECONDS", 4)
    narrow = resample(resample(spoken_in(hall()), RATE, 8000), 8000, 32_000)
    take = save(tmp_path / "late.wav", torch.cat([torch.zeros(1, 160_000), narrow], -1), 32_000)
    (row,) = run_json("estimate", take)
    assert set(row["warning_codes"]) == {"part_heard", "bands_unheard"}
    assert [t60 is None for t60 in row["t60"]] == [False] * 6 + [True]


def test_a_line_gets_the_room_level_and_tone_of_a_take_or_of_its_saved_room(scene, tmp_path):
    made = matched(scene, scene / "take.wav", tmp_path, "--report", tmp_path / "page.html")
    true, distance = read_audio(scene / "take.wav")[0][:, 3 * RATE :], BandEnvelopeLoss()
    assert made.shape == true.shape and level_db(made) == pytest.approx(level_db(true), abs=2)
    as_loud = line() * true.std() / line().std()
    assert distance(made, true, RATE) < 0.5 * distance(as_loud, true, RATE)
    assert level_db(made[:, -800:]) == pytest.approx(level_db(true[:, -800:]), abs=3)
    assert (tmp_path / "page.html").read_text("utf-8").count("<img") == 3
    again = matched(scene, scene / "room.safetensors", tmp_path, "--overwrite")
    torch.testing.assert_close(again, made, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["hall.wav", "hall.room", "hall.safetensors"])
def test_in_a_room_without_speech_a_line_keeps_its_level(scene, tmp_path, name):
    taps = 0.1 * hall(rate=48_000)
    save(tmp_path / "hall.wav", taps, 48_000)
    save_room(Room.from_response(taps, 48_000), tmp_path / "hall.room")
    save_weights(ParametricRoom(0.7), tmp_path / "hall.safetensors")
    made, true = matched(scene, tmp_path / name, tmp_path), spoken_in(hall(), 90, dry=line())
    assert level_db(made) == pytest.approx(level_db(line()), abs=1)
    made, true, dry = (x / x.std() for x in (made, true, line()))
    assert BandEnvelopeLoss()(made, true, RATE) < 0.5 * BandEnvelopeLoss()(dry, true, RATE)


def test_a_line_gets_the_band_edges_of_a_telephone_and_does_not_clip(scene, tmp_path):
    room = load_weights(scene / "room.safetensors")
    levels = [
        db + 30 - 40 * (not 300 < hz < 3500)
        for hz, db in zip(room.points_hz, room.speech_db, strict=True)
    ]
    save_weights(room.but(speech_db=levels), tmp_path / "phone")
    options = "--like", tmp_path / "phone", "--subtype", "pcm_16", "-o", tmp_path / "out.flac"
    (row,) = run_json("match", scene / "line.wav", *options)
    assert row["warning_codes"] == ["lowered_to_fit"]
    assert soundfile.info(tmp_path / "out.flac").subtype == "PCM_16"
    before, after = (
        band_filter(x[0], RATE, [125, 1000]).std(-1)
        for x in (line(), read_audio(tmp_path / "out.flac")[0])
    )
    assert after[0] / after[1] < 0.1 * before[0] / before[1]


def test_the_take_is_never_replaced_and_its_privacy_is_passed_on(scene, tmp_path):
    like = tmp_path / "private.safetensors"
    like.write_bytes(saved := (scene / "room.safetensors").read_bytes())
    like.chmod(0o600)
    matched(scene, like, tmp_path)
    assert (tmp_path / "out.wav").stat().st_mode & 0o077 == like.stat().st_mode & 0o077
    like = like.rename(tmp_path / "room.wav")
    assert run("match", scene / "line.wav", "--like", like, "-o", like, "--overwrite").exit_code
    assert run("estimate", like, "-o", like, "--overwrite").exit_code
    assert like.read_bytes() == saved


def test_an_estimated_room_may_be_named_like_a_profile(scene, tmp_path):
    (like := tmp_path / "hall.room").write_bytes((scene / "room.safetensors").read_bytes())
    assert isinstance(read_scene(like).room, ParametricRoom)


def test_a_line_in_pieces_sounds_as_it_does_whole():
    room = ParametricRoom(0.4, noise_db=-60, seconds=0.5).requires_grad_(False)
    taps = room.response(RATE)
    pieces = Scene(room).played(line().split(3000, -1), taps, RATE)
    whole = convolve(line(), taps)[:, : line().shape[-1]] + room.noise(line().shape[-1], RATE)
    torch.testing.assert_close(torch.cat(list(pieces), -1), whole)
