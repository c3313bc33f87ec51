from pathlib import Path

import pytest
import torch
from matplotlib.image import imread
from support.browser import durations, offline_page
from support.decays import RATE, noise, noise_decay, reverberate, save, syllables
from support.measuring import AWKWARD_NAME, room_file, run

from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches import FileResult
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io import AudioWarning
from ddsp_dereverb.io.reader import AudioReader
from ddsp_dereverb.io.saved import load_room
from ddsp_dereverb.report import before_after_picture, calibration_report, dereverb_report, pages
from ddsp_dereverb.report.pages import Section, write_page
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
    assert "--overwrite" in run(*scoring).stderr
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
    section = Section(text)
    section.warn([text])
    section.add("table", Table([text], [[text]], [text]))
    section.add("players", {text: text})
    write_page(tmp_path / "page.html", text, [section], overwrite=False)
    assert "<script" not in (tmp_path / "page.html").read_text(encoding="utf-8")
    rows = [{"file": name, "c50": -1.5} for name in ("-2+3", " @a", 'a,"b"')]
    expected = ['"\'-2+3","-1.5"', '"\' @a","-1.5"', '"a,""b""","-1.5"']
    assert to_csv(rows).splitlines()[1:] == expected


def test_a_failed_file_is_listed_with_its_cause_and_remedy(tmp_path):
    full = FileResult(Path("take.wav"), "failed", error=OSError(28, "No space left on device"))
    dereverb_report(tmp_path / "report.html", [], Dereverb(method="mar"), results=[full])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "take.wav: No space left on device; check the path" in page
