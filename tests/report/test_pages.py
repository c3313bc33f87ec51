from pathlib import Path

import pytest
import torch
from matplotlib.image import imread
from support.browser import durations, offline_page
from support.decays import RATE, noise, noise_decay, reverberate, save, syllables
from support.measuring import AWKWARD_NAME, room_file, run, run_json
from torch.nn.functional import pad

from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import FileError, InputError, Message
from ddsp_dereverb.io import AudioWarning
from ddsp_dereverb.io.reader import AudioReader
from ddsp_dereverb.io.saved import load_room
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.report import before_after_picture, calibration_report, dereverb_report, pages
from ddsp_dereverb.report.excerpts import aligned_passage, passage_of
from ddsp_dereverb.report.pages import Page
from ddsp_dereverb.report.plots import WATERFALL_DB, decaying_spectra, warped_levels
from ddsp_dereverb.report.tables import Table, to_csv

DRY = syllables(2)


def test_a_report_shows_and_plays_offline(tmp_path):
    pair = save(tmp_path / AWKWARD_NAME, reverberate(DRY)), save(tmp_path / "clean.wav", DRY)
    dereverb_report(tmp_path / "report.html", [pair], Dereverb(load_room(room_file(tmp_path))))
    with offline_page() as page:
        page.goto((tmp_path / "report.html").as_uri())
        assert page.locator("h2").first.text_content() == str(pair[0])
        assert durations(page, "audio") == pytest.approx([2, 2], abs=0.1)
        for picture in (
            "Spectrograms",
            "response before and after",
            "decay matrix",
            "Decay curves",
        ):
            assert page.get_by_alt_text(picture).evaluate("image => image.naturalWidth") > 1000
        assert page.get_by_role("columnheader", name="T30").is_visible()


def test_long_and_many_files_make_a_small_page(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "ILLUSTRATED_FILES", 1)
    long = save(tmp_path / "long.wav", 0.1 * noise(3, 200 * 8000), 8000)
    dereverb_report(tmp_path / "report.html", [(long, long)] * 5000, Dereverb(method="mar"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(page) < 3e6 and page.count("<audio") == 2
    assert "An excerpt of 12 s" in page and "4999 more" in page


def test_a_file_is_scanned_once_and_its_busiest_part_is_played(undrawn, tmp_path, monkeypatch):
    level = torch.full((200 * 8000,), 1e-3)
    level[150 * 8000 : 162 * 8000] = 0.1
    take = save(tmp_path / "take.wav", level * noise(1, len(level)), 8000)
    passes, pieces = [], AudioReader.pieces
    monkeypatch.setattr(
        AudioReader, "pieces", lambda reader, *span: passes.append(span) or pieces(reader, *span)
    )
    dereverb_report(tmp_path / "report.html", [(take, take)], Dereverb(method="mar"))
    assert "12 s, from 150.0 s" in (tmp_path / "report.html").read_text("utf-8")
    assert passes.count(()) == 1


def test_a_report_shows_no_filter_that_did_not_run(undrawn, tmp_path):
    with pytest.warns(AudioWarning) as caught:
        model = Dereverb(load_room(room_file(tmp_path)), "quick")
    assert [each.message.code for each in caught] == ["unused"]
    dereverb_report(tmp_path / "report.html", [], model)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "does not use this room" in page and "T30" in page and "decay matrix" not in page


def test_analyze_and_score_write_reports_and_replace_none_unasked(tmp_path):
    silent_second = torch.cat([noise_decay(rate=8000), torch.zeros(1, 12_000)])
    response, report = save(tmp_path / "response.wav", silent_second, 8000), tmp_path / "a.html"
    assert run("analyze", response, "--report", report).exit_code == 0
    assert "the channel is silent" in report.read_text(encoding="utf-8")
    blip = save(tmp_path / "blip.wav", torch.zeros(3))
    scoring = ("score", blip, "--before", response, "--excerpt", 0, "--report", report)
    assert run(*scoring).codes == ["exists"]
    assert run(*scoring, "--overwrite").exit_code == 0
    assert "SRMR" in report.read_text(encoding="utf-8")


def test_calibration_report(undrawn, tmp_path):
    room = load_room(room_file(tmp_path))
    calibration_report(tmp_path / "room.html", room, "studio")
    assert "Calibration of studio" in (tmp_path / "room.html").read_text(encoding="utf-8")
    with pytest.raises(FileError) as refusal:
        calibration_report(tmp_path / "room.html", room, "studio")
    assert refusal.value.code == "exists"


def test_the_picture_shows_less_sound_after(tmp_path):
    before_after_picture(tmp_path / "pair.png", reverberate(DRY, 1)[None], DRY[None], RATE)
    image = imread(tmp_path / "pair.png")[:, 150:-200, :3]
    assert image[50:250].mean() > 1.2 * image[-290:-90].mean()


def test_text_stays_text(tmp_path):
    text = '<script>alert("x")</script>\udcff'
    page = Page(text)
    page.begin(text)
    page.warn([text])
    page.add("table", Table([text], [[text]], [text]))
    page.add("players", {text: text})
    page.write(tmp_path / "page.html", overwrite=False)
    assert "<script" not in (tmp_path / "page.html").read_text(encoding="utf-8")
    rows = [{"file": name, "c50": -1.5} for name in ("-2+3", " @a", 'a,"b"')]
    expected = ['"\'-2+3","-1.5"', '"\' @a","-1.5"', '"a,""b""","-1.5"']
    assert to_csv(rows).splitlines()[1:] == expected


def test_a_failed_file_is_listed_with_its_cause_and_remedy(tmp_path):
    full = FileResult(Path("take.wav"), "failed", error=OSError(28, "No space left on device"))
    dereverb_report(tmp_path / "report.html", [], Dereverb(method="mar"), results=[full])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "take.wav: No space left on device; check the path" in page


def test_a_file_is_named_as_it_is_spelt_and_the_commands_remedies_are_used():
    page = Page("", {"lowered": "use --less"})
    page.begin("")
    page.warn([Message("lowered", "is loud", "pass `less`", path="take.wav"), None, "it is loud"])
    assert page.sections == [
        ("", [("warning", "take.wav: is loud; use --less"), ("warning", "It is loud.")])
    ]


@pytest.mark.parametrize("channels", [2, 4])
def test_channels_without_a_microphone_are_neither_played_nor_drawn(tmp_path, channels):
    audio = 1e-6 * noise(channels, len(DRY))
    audio[-1] = DRY
    take = save(tmp_path / "take.wav", audio)
    clips, rate, _ = passage_of(FileResult(take, "done", [take]), 12)
    assert all(len(clip) <= 2 and torch.equal(clip[-1], DRY) for clip in clips)
    (drawn, _), (wanted,) = warped_levels(clips, rate)[0], warped_levels([DRY], rate)[0]
    assert (drawn == wanted).all()
    (row,) = run_json("score", take, "--excerpt", 0, "--no-opinion")
    assert any(f"choose channel {channels}" in line for line in row["warnings"])


def test_the_channels_that_are_drawn_are_those_in_use(undrawn, tmp_path):
    response = pad(noise_decay(rate=8000), (0, 0, 2, 0))
    run("analyze", save(tmp_path / "a.wav", response, 8000), "--report", tmp_path / "a.html")
    silent, used = (tmp_path / "a.html").read_text("utf-8").split("Channel 3")
    assert "<img" not in silent and used.count("<img") == 4
    assert decaying_spectra(response[0], 8000, 0.5)[2].max() < -WATERFALL_DB


@pytest.mark.parametrize("delay", [-3.0, 0.5, 9.0])
def test_a_scored_file_is_played_in_step_with_its_original(tmp_path, delay):
    sound = noise(1, 40 * 8000) * torch.where(torch.arange(40 * 8000) < 28 * 8000, 0.01, 0.1)
    late = resample(pad(sound, (round(delay * 8000), 0)), 8000, RATE)
    files = save(tmp_path / "before.wav", sound, 8000), save(tmp_path / "after.wav", late)
    (before, after), _, start = aligned_passage(files, 12)
    assert start == 28 and si_sdr(before, after) > 10
    blip = save(tmp_path / "blip.wav", torch.ones(3))
    assert not aligned_passage([files[0], blip], 12).clips[1].any()


@pytest.mark.parametrize("audio", [DRY[None, None], DRY[:0], DRY / 0])
def test_no_picture_is_made_of_what_is_no_clip(tmp_path, audio):
    with pytest.raises(InputError):
        before_after_picture(tmp_path / "pair.png", DRY, audio, RATE)
