import json
import random
import re

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from support.audio_files import StandInDereverb, refused, warned
from support.decays import noise
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb import BlindT60, Dereverb, InputError
from ddsp_dereverb.batches import BatchOptions, dereverb_files
from ddsp_dereverb.batches.notes import why_unchanged
from ddsp_dereverb.cli import main
from ddsp_dereverb.io import read_audio, write_audio
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.report.excerpts import busiest_start
from ddsp_dereverb.report.findings import findings
from ddsp_dereverb.simulation.sounds import electronic_music


def at_level(sound, db=0):
    return sound * 0.04 / sound.std() * 10 ** (db / 20)


def level_db(audio):
    return float(20 * audio.std().log10())


def between(audio, start, stop):
    return audio[:, round(start * RATE) : round(stop * RATE)]


TUNE = at_level(electronic_music(20, RATE, random.Random(1))[None])
GUEST = at_level(record(voice(5.5), taps()))
HOST = at_level(record(voice(5.5, seed=1), torch.ones(1, 1), snr_db=60))
OPENING = torch.cat([between(TUNE, 0, 6), GUEST], -1)
# Music alone until 4 s, then under two turns with a pause from 10 to 11 s, and alone from 17 s.
SECOND = torch.zeros(1, RATE)
BED = 0.25 * TUNE + torch.cat([*4 * [SECOND], HOST, SECOND, HOST, *3 * [SECOND]], -1)


def cleaned(folder, audio, model, subtype="FLOAT", **options):
    write_audio(folder / "show.wav", audio, RATE, subtype=subtype, overwrite=True)
    options = BatchOptions(overwrite=True, **options)
    (result,) = dereverb_files(folder / "show.wav", folder / "out", model, options)
    assert result.error is None
    return read_audio(result.outputs[0])[0], result


def in_short_blocks(model):
    model.block, model.context = 5.0, 2.0
    return model


def test_the_change_ignores_the_level(tmp_path):
    hiss = 0.01 * noise(1, 5 * RATE)
    model = StandInDereverb(lambda x, _: 3 * (x + 0.001 * noise(1, x.shape[-1], seed=1)))
    # Half of an added noise's power moves the magnitudes, and half the phases.
    assert cleaned(tmp_path, hiss, model)[1].change_db == pytest.approx(-23, abs=0.3)


def test_music_that_stands_alone_keeps_its_level_and_its_times_are_given(tmp_path):
    output, result = cleaned(tmp_path, OPENING, Dereverb())
    torch.testing.assert_close(between(output, 0, 5), between(TUNE, 0, 5), atol=1e-3, rtol=0)
    assert level_db(between(output, 7, 12)) == pytest.approx(level_db(between(GUEST, 1, 6)), abs=1)
    ((start, end, treatment),) = result.music
    assert (start, treatment) == (0, "kept") and end == result.music_seconds
    assert end == pytest.approx(6, abs=0.8) and result.change_db > -15
    assert si_sdr(Dereverb()(OPENING, RATE), output) > 20


@pytest.mark.parametrize(("music", "lowest", "highest"), [(None, -4, 1), ("lower", -60, -15)])
def test_a_bed_gets_one_treatment_across_blocks(tmp_path, music, lowest, highest):
    output, result = cleaned(tmp_path, BED, in_short_blocks(Dereverb(music=music)))
    for pause in ((1, 3), (10.1, 10.9), (18, 20)):
        assert lowest < level_db(between(output, *pause)) - level_db(between(BED, *pause)) < highest
    assert result.music == [(0, 20, "lowered" if music else "kept")]
    assert level_db(between(output, 4, 10)) == pytest.approx(level_db(HOST), abs=1)


@pytest.mark.parametrize("in_a_file", [False, True])
def test_a_guest_in_a_room_keeps_her_level_beside_a_dry_host(tmp_path, in_a_file):
    show, model = torch.cat([HOST, GUEST, HOST], -1), in_short_blocks(Dereverb())
    output = cleaned(tmp_path, show, model)[0] if in_a_file else model(show, RATE)
    assert [level_db(turn) for turn in output.chunk(3, -1)] == pytest.approx(
        3 * [level_db(HOST)], abs=1
    )


@pytest.mark.parametrize("music", [None, "lower"])
def test_applause_between_two_turns_is_kept_and_its_time_is_given(tmp_path, music):
    claps = at_level(
        noise(1, 2 * RATE) * (0.3 + noise(1, 200).abs()).repeat_interleave(RATE // 100)
    )
    output, result = cleaned(tmp_path, torch.cat([HOST, claps, HOST], -1), Dereverb(music=music))
    ((start, end, treatment),) = result.sounds
    assert (start, end) == pytest.approx((6, 8), abs=0.3)
    assert f"sounds_{treatment}" in [note.code for note in result.notes]
    change = level_db(between(output, 6.1, 7.9)) - level_db(claps)
    assert change < -15 if music else change == pytest.approx(0, abs=0.3)


def test_a_take_whose_floor_fell_is_not_called_unchanged(tmp_path):
    take = torch.nn.functional.pad(HOST, (0, RATE))
    _, result = cleaned(tmp_path, take + 3e-4 * noise(*take.shape), Dereverb())
    assert [note.code for note in result.notes] == ["floor_lowered"]


def test_figures_and_the_excerpt_are_of_the_talk(tmp_path):
    song = 2 * between(TUNE, 0, 14)
    _, result = cleaned(tmp_path, torch.cat([song, GUEST, GUEST], -1), Dereverb())
    t60 = float(re.search(r"about (\S+) s", findings(result)[0])[1])
    assert t60 == pytest.approx(float(BlindT60()(GUEST.repeat(1, 2), RATE).t60), abs=0.1)
    assert not any("gate" in line for line in findings(result))
    assert busiest_start(result.outputs[0], 10, None, result.music) >= 14


@pytest.mark.parametrize("method", ["auto", "mar"])
def test_stretches_to_keep_pass_bit_for_bit(tmp_path, method):
    take = GUEST / GUEST.abs().max()
    model = Dereverb(method=method, keep=[(1, 2.5), (5, np.inf)])
    from_file, _ = cleaned(tmp_path, take, model, "PCM_16")
    stored = read_audio(tmp_path / "show.wav")[0]
    for output in (from_file, model(stored, RATE)):
        assert all(
            torch.equal(between(output, *at), between(stored, *at)) for at in [(1, 2.5), (5, 6)]
        )
        assert si_sdr(between(stored, 3, 4.5), between(output, 3, 4.5)) < 30


def test_a_stretch_beyond_the_end_is_not_passed_over(tmp_path):
    model = Dereverb(method="mar", keep=[(60, 70)])
    assert [each.code for each in cleaned(tmp_path, GUEST, model)[1].warnings] == [
        "keep_beyond_end"
    ]
    with warned("keep_beyond_end"):
        model(GUEST, RATE)


@pytest.mark.parametrize(
    ("code", "settings"),
    [
        ("bad_stretch", {"keep": [(3, 1)]}),
        ("bad_stretch", {"keep": (1, 3)}),
        ("bad_setting", {"music": "mute"}),
        ("no_music", {"music": "keep", "method": "mar"}),
    ],
)
def test_wishes_that_cannot_be_met_are_refused(code, settings):
    with refused(code, InputError):
        Dereverb(**settings)


def test_the_command_takes_times_as_people_write_them_and_says_where_music_is(tmp_path):
    write_audio(tmp_path / "in/tune.wav", between(TUNE, 0, 4), RATE)
    write_audio(tmp_path / "in/show.wav", OPENING, RATE)

    def run(*flags):
        arguments = ["dereverb", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--overwrite"]
        return CliRunner().invoke(main, [*arguments, *flags])

    summary = run().stdout
    assert "tune.wav: came out nearly as it went in, because it sounds like music" in summary
    assert "show.wav: music is kept from 0:00 to 0:06; --music lower" in summary
    _, tune = json.loads(run("--json", "--music", "lower", "--keep", "0:01.5-0:02,3-").stdout)
    assert tune["music"] == [{"start": 0, "end": 4, "treatment": "lowered"}]
    before, after = (read_audio(tmp_path / x / "tune.wav")[0] for x in ("in", "out"))
    assert all(torch.equal(between(before, *at), between(after, *at)) for at in [(1.5, 2), (3, 4)])
    assert level_db(between(after, 0, 1.4)) < level_db(before) - 10
    assert [run("--keep", text).exit_code for text in ("2-1", "one-two", "5")] == [2, 2, 2]


@pytest.mark.parametrize("loudness", [None, -16])
def test_noise_alone_stays_lowered_and_is_not_called_dry(tmp_path, loudness):
    hiss = 0.05 * noise(1, 3 * RATE)
    output, result = cleaned(tmp_path, hiss, Dereverb(), loudness=loudness)
    assert output.std() < 0.05 * hiss.std()
    assert result.notes[0].code == "no_speech" and bool(result.warnings) == bool(loudness)


def test_one_block_with_a_voice_earns_a_file_its_make_up_gain(tmp_path):
    take = torch.cat([4e-4 * noise(1, 20 * RATE), GUEST], -1)
    output, result = cleaned(tmp_path, take, in_short_blocks(Dereverb()))
    assert level_db(output) == pytest.approx(level_db(take), abs=0.7) and not result.notes


def test_a_take_is_called_dry_only_if_it_is():
    dry, roomy = Dereverb().process(torch.stack([HOST, GUEST]), RATE).layers.timelines
    assert "dry and quiet" in why_unchanged(Dereverb(), dry)
    assert "dry" not in why_unchanged(Dereverb(), roomy)
    assert "dry" not in why_unchanged(Dereverb(method="mar"), None)


def test_controls_at_zero_are_given_as_the_reason(tmp_path):
    _, result = cleaned(tmp_path, GUEST, Dereverb(noise_reduction=0, reverb_reduction=0))
    assert "neither the room nor the noise" in result.notes[0]
