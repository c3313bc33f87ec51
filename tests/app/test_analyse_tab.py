"""The Analyse tab, in real Chromium."""

import csv
import re

import pytest
from support.app_page import download, drop, open_tab, press, take
from support.decays import RATE, noise_decay, save
from support.measuring import AWKWARD_NAME, record, room_response, run_json

from ddsp_dereverb.acoustics import analyze_response
from ddsp_dereverb.dsp.sweeps import exponential_sweep, measurement_sweep
from ddsp_dereverb.io import read_audio

expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture
def tab(page):
    tab = open_tab(page, "Analyse")
    tab.get_by_text("Bands and smoothing").click()
    return tab


def give(tab, path):
    drop(tab.page, path)
    expect(tab.locator("#file-name")).to_have_text(path.name)


def exported(tab):
    text = download(tab.page, tab.get_by_text("Export CSV")).read_text("utf-8-sig")
    return list(csv.DictReader(text.splitlines()))


def test_analysing_a_response(page, tab, tmp_path):
    response = 0.1 * noise_decay(0.4, channels=2)
    response[1] = 0.1 * noise_decay(0.9, seed=1)[0]
    tab.locator("#file input").set_input_files(save(tmp_path / "hall.wav", response))
    expect(tab.locator("#messages")).to_contain_text("16000 Hz, 2 channels, 1.50 s")
    press(page, "Analyse")
    expect(tab.locator("#parameters")).to_contain_text("broadband")
    tab.get_by_label("Third octave").check()
    tab.locator("#cell-6300-5").click()
    expect(tab.locator("#meaning")).to_contain_text("Clarity of speech")
    expect(tab.get_by_alt_text("Decay: 6300")).to_be_in_viewport(ratio=0.99)
    expect(tab.locator("#sort-5")).to_be_in_viewport(ratio=0.99)
    page.keyboard.press("ArrowUp")
    expect(tab.get_by_alt_text("Decay: 5000")).to_be_in_viewport(ratio=0.99)
    expect(tab.locator("#cell-5000-5")).to_be_focused()
    plot = tab.get_by_alt_text("C50 (dB) over frequency")
    first_plot = plot.get_attribute("src")
    tab.get_by_label("Channel").select_option(label="2")
    expect(plot).not_to_have_attribute("src", first_plot)

    page.reload()
    expect(tab.get_by_alt_text("Decay: 5000")).to_be_visible()
    expect(tab.get_by_alt_text("Waterfall")).to_be_visible()
    expect(tab.locator("#file-name")).to_have_text("hall.wav")
    press(page, "DRR (dB)")
    press(page, "Copy table")
    expect(tab.get_by_text("on the clipboard")).to_be_visible()
    copied = page.evaluate("navigator.clipboard.readText()").splitlines()
    rows = {row["Band (Hz)"]: row for row in csv.DictReader(copied, delimiter="\t")}
    assert float(rows["broadband"]["T30 (s)"]) == pytest.approx(0.9, rel=0.05)
    shown = list(map(float, tab.locator("#parameters td:nth-child(10)").all_inner_texts()))
    assert shown == sorted(shown) and shown[0] < -10 < shown[-1] < 0
    assert {row["Channel"] for row in exported(tab)} == {"1", "2"}


def test_the_csv_has_units_and_settings_and_edt_can_start_lower(page, tab, tmp_path):
    give(tab, save(tmp_path / AWKWARD_NAME, response := room_response()))
    tab.get_by_label("-1 dB").check()
    press(page, "Analyse")
    *_, row = exported(tab)
    assert row["File"] == f"'{AWKWARD_NAME}"
    assert (row["Bands"], row["Smoothing"], row["EDT start (dB)"]) == ("octave", "schroeder", "-1")
    lower, usual = (analyze_response(response, RATE, edt_start_db=db).broadband for db in (-1, 0))
    assert float(row["EDT (s)"]) == pytest.approx(float(lower["edt"]), rel=1e-4)
    assert float(row["EDT (s)"]) != pytest.approx(float(usual["edt"]), rel=1e-4)
    assert float(row["Ts (ms)"]) == pytest.approx(1000 * float(lower["ts"]), rel=1e-4)


def test_errors_appear_on_the_page_and_clear_resets_it(page, tab, tmp_path):
    give(tab, save(tmp_path / "hall.wav", room_response()))
    tab.get_by_label("Moving median").check()
    expect(tab.get_by_label("Window (ms)")).to_be_visible()
    press(page, "Analyse")
    expect(tab.locator("#parameters")).to_be_visible()
    press(page, "Clear")
    expect(tab.locator("#parameters")).to_be_hidden()
    expect(tab.get_by_label("Schroeder")).to_be_checked()
    expect(tab.locator("#file-name")).to_have_text("Drop a file here")
    (tmp_path / AWKWARD_NAME).write_text("no audio")
    give(tab, tmp_path / AWKWARD_NAME)
    expect(tab.get_by_role("alert")).to_have_text(re.compile(f"^{re.escape(AWKWARD_NAME)}: is not"))
    drop(page, tmp_path / "hall.wav", tmp_path / AWKWARD_NAME)
    expect(tab.locator("#problems")).to_contain_text("drop one at a time")


def test_analysing_a_sweep_recording(page, tab, tmp_path):
    sweep = exponential_sweep(16_000, 1, 40, 7800)
    give(tab, save(tmp_path / "take.wav", record(sweep, room_response())))
    tab.get_by_label("A sweep, with its played file").check()
    press(page, "Analyse")
    expect(tab.get_by_role("alert")).to_contain_text("take.wav: its second file")
    drop(page, save(tmp_path / "sweep.wav", sweep))
    expect(tab.locator("#parameters")).to_contain_text("broadband")
    expect(tab.locator("#parameters")).not_to_contain_text("IACC")
    *_, broadband = exported(tab)
    assert float(broadband["T20 (s)"]) == pytest.approx(0.5, rel=0.05)
    assert broadband["Second file"] == "sweep.wav"


def test_speech_gets_the_figures_and_the_response_of_estimate(page, tab, tmp_path):
    give(tab, talk := save(tmp_path / "talk.wav", take(4)[1]))
    tab.get_by_label("Ordinary speech").check()
    press(page, "Analyse")
    (row,) = run_json("estimate", talk, "-o", tmp_path / "room.wav")
    shown = tab.locator("#figures td:nth-child(2)")
    expect(shown).to_have_text([f"{t60:.2f}" if t60 else "-" for t60 in row["t60"]])
    expect(tab.locator("#messages")).to_contain_text(f"STI {row['sti']:.2f}")
    expect(tab.get_by_alt_text("The fitted curves")).to_be_visible()
    taps, rate = read_audio(download(page, tab.get_by_text("Download the response")))
    assert rate == RATE and (taps - read_audio(tmp_path / "room.wav")[0]).abs().max() < 1e-3


def test_what_is_no_response_gets_the_choice_to_make_and_no_figures(page, tab, tmp_path):
    sweep = record(measurement_sweep(RATE), room_response())
    for choice, sound in {"one of the sweeps": sweep, "“Ordinary speech”": take(7)[1]}.items():
        give(tab, save(tmp_path / f"{sound.shape[-1]}.wav", sound))
        expect(tab.locator("#messages")).to_contain_text("16000 Hz")
        press(page, "Analyse")
        expect(tab.get_by_role("alert")).to_contain_text(f"choose {choice}")
        expect(tab.locator("img:visible, #parameters:visible")).to_have_count(0)
        assert "--" not in tab.locator("#messages").inner_text()


def test_on_a_phone_wide_plots_say_that_they_scroll(page, tab, tmp_path):
    def hints():
        hint = "parts => parts.map((part) => getComputedStyle(part, '::before').content)"
        parts = tab.locator("#envelope, #waterfall, #picking .wide")
        return ["Swipe sideways" in content for content in parts.evaluate_all(hint)]

    give(tab, save(tmp_path / "hall.wav", room_response()))
    press(page, "Analyse")
    expect(tab.locator(".answer")).to_contain_text(re.compile(r"rings for 0\.(4[5-9]|5[0-5]) s"))
    expect(tab.locator("img:not(.stale)")).to_have_count(4)
    assert not any(hints())
    page.set_viewport_size({"width": 390, "height": 844})
    assert hints() == [True] * 3
    frame = tab.locator("#envelope")
    assert frame.evaluate("frame => (frame.scrollLeft = 200, frame.scrollLeft)") == 200
    tab.locator("#cell-4000-1").click()
    expect(tab.get_by_alt_text("Decay: 4000")).to_be_in_viewport(ratio=0.99)
