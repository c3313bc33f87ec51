import math
import random

import pytest
import torch
from support.decays import RATE, noise, noise_decay, save
from support.measuring import room_file, room_response, run, run_json
from support.rooms import taps

from ddsp_dereverb.batches.notes import NO_SPEECH
from ddsp_dereverb.batches.options import FileResult, Piece
from ddsp_dereverb.blind_t60.estimator import T60Estimate
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.report.excerpts import busiest_start
from ddsp_dereverb.report.findings import about_estimate, findings, lowered, talk_in
from ddsp_dereverb.report.plots import decaying_spectra
from ddsp_dereverb.report.tables import MEANINGS, PARAMETERS
from ddsp_dereverb.simulation.sounds import synthetic_voice

SECONDS = torch.arange(8 * RATE) / RATE
WORDS = noise(1, 8 * RATE) * (SECONDS % 1 < 0.3)
RING = convolve(WORDS, 0.01 * noise_decay(0.4, floor_db=-150))[:, : 8 * RATE]
HISS = 1e-3 * noise(1, 8 * RATE, seed=1)


@pytest.mark.parametrize(("ring_db", "noise_db"), [(0, 0), (12, 24), (6, 6)])
def test_what_fell_is_measured_against_the_voice(ring_db, noise_db):
    after = WORDS + RING * 10 ** (-ring_db / 20) + HISS * 10 ** (-noise_db / 20)
    found = lowered(WORDS + RING + HISS, 3 * after, RATE)
    assert found == pytest.approx((ring_db, noise_db), abs=1)


def test_a_take_without_pauses_gives_no_figure():
    for sound in (noise(1, RATE), torch.zeros(1, RATE)):
        assert all(map(math.isnan, lowered(sound, sound, RATE)))


def test_nothing_is_said_of_the_words_of_a_take_that_has_none(tmp_path):
    before, after = save(tmp_path / "a.wav", WORDS + RING), save(tmp_path / "b.wav", WORDS + HISS)
    spoken, other = (
        findings(FileResult(before, "done", [after], notes=x)) for x in ([], [NO_SPEECH])
    )
    assert "each word" in " ".join(spoken) and "each word" not in " ".join(other)


def test_the_edges_of_music_do_not_count_as_talk():
    talk = talk_in([Piece(0, 6, "kept"), Piece(12, 13, "lowered")], 1, 150, 10)
    assert talk.nonzero()[:, 0].tolist() == [*range(55, 105), *range(125, 150)]


def test_the_report_says_what_was_found_and_what_failed(undrawn, tmp_path):
    (tmp_path / "in").mkdir()
    voice = synthetic_voice(8, RATE, random.Random(0))[None]
    save(tmp_path / "in/take.wav", 0.1 * convolve(voice, room_response()))
    (tmp_path / "in/notes.wav").write_text("no audio")
    run("dereverb", tmp_path / "in", "-o", tmp_path / "out", "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "The room rings for about 0.5 s" in page and "dB quieter" in page
    assert "notes.wav: is not audio" in page


def test_a_profile_that_does_not_fit_is_mentioned_once(undrawn, tmp_path):
    voice = synthetic_voice(6, RATE, random.Random(0))[None]
    take = save(tmp_path / "take.wav", 0.05 * convolve(voice, taps(rate=RATE)))
    report = tmp_path / "r.html"
    options = "--room", room_file(tmp_path), "-o", tmp_path / "o.wav", "--report", report
    (row,) = run_json("dereverb", take, *options)
    assert row["warning_codes"] == ["misfit"] and 0 <= row["fit"] < 0.5
    page = report.read_text("utf-8")
    assert page.count("cleaned without it") == 1 and "room fitted" not in page


def estimate(t60, bass=None):
    octaves = torch.tensor([bass or t60, *[t60] * 5])
    return T60Estimate(torch.tensor(t60), octaves, torch.tensor(0.91), torch.tensor(0))


@pytest.mark.parametrize(("t60", "words"), [(0.1, "under 0.2 s"), (3.0, "over 2.5 s")])
def test_an_estimate_outside_its_range_is_only_a_bound(t60, words):
    assert f"rings for {words}" in about_estimate(estimate(t60))


def test_a_track_that_opens_in_silence_is_examined_where_it_speaks(tmp_path):
    track = torch.nn.functional.pad(0.1 * WORDS, (70 * RATE, 5 * RATE))
    assert busiest_start(save(tmp_path / "guest.wav", track), 8) == 70


def test_the_waterfall_falls_at_the_rate_of_the_decay():
    times, hz, levels = decaying_spectra(noise_decay(0.8, floor_db=-100)[0], RATE, 0.6)
    treble = levels[:, hz > 1000].mean(1)
    assert (treble[-1] - treble[1]) / (times[-1] - times[1]) == pytest.approx(-75, rel=0.05)


def test_every_parameter_is_explained():
    assert MEANINGS.keys() == PARAMETERS.keys()
