"""The app's main paths in real Chromium. Set SCREENSHOTS to a folder to keep pictures of them."""

import csv
import os
from pathlib import Path

import pytest
from support.browser import offline_page
from support.decays import noise, noise_decay, save, syllables
from support.measuring import AWKWARD_NAME, record, room_response

from ddsp_dereverb.app.server import running_app
from ddsp_dereverb.dsp.convolution import convolve, resample
from ddsp_dereverb.dsp.sweeps import exponential_sweep
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io import read_audio
from ddsp_dereverb.metrics import si_sdr

pytest.importorskip("gradio")
expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture(scope="module")
def page():
    with offline_page() as page, running_app() as address:
        page.goto(address)
        yield page


@pytest.fixture(autouse=True)
def screenshot(page, request):
    yield
    if folder := os.environ.get("SCREENSHOTS"):
        page.wait_for_timeout(1000)
        page.screenshot(path=Path(folder, f"{request.node.name}.png"), full_page=True)


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).locator("visible=true").last.click()


def drop(page, zone, path):
    page.locator(f"#{zone} input[type=file]").set_input_files(path)
    expect(page.locator(f"#{zone} .file-preview")).to_be_visible()


def download(page, target):
    with page.expect_download() as started:
        target.click()
    return started.value.path()


def test_from_the_sweep_to_a_clean_take(page, tmp_path):
    open_tab(page, "Clean a take")
    press(page, "Clean")
    expect(page.locator("#clean-messages")).to_contain_text("no take yet")
    sweep, rate = read_audio(download(page, page.get_by_text("Download the sweep")))
    response, dry = room_response(), syllables(2)
    recording = save(tmp_path / "room.wav", record(resample(sweep, rate, 16_000), response))
    drop(page, "room-recording", recording)
    expect(page.locator("#room-messages")).to_contain_text("The room is ready")
    wet = 0.3 * convolve(dry, response[:, 160:])[:, : len(dry)]
    drop(page, "take", save(tmp_path / "take.wav", wet))
    press(page, "Clean")
    expect(page.locator("#clean-messages")).to_contain_text("Cleaned by")
    cleaned, _ = read_audio(download(page, page.locator("#clean-files a")))
    assert si_sdr(dry, cleaned) > si_sdr(dry, wet) + 6
    for player in ("#clean-0", "#clean-1"):
        expect(page.locator(f"{player} #duration")).to_have_text("0:02")
    page.locator("#clean-1").get_by_role("button", name="Play", exact=True).click()
    expect(page.locator("#clean-1 #time")).not_to_have_text("0:00")


def test_separating_dialogue(page, tmp_path):
    open_tab(page, "Separate dialogue")
    mix = syllables(2) + 0.01 * noise(32_000)
    drop(page, "mix", save(tmp_path / "mix.wav", mix))
    press(page, "Separate")
    stems = page.locator("#separate-files a")
    expect(stems).to_have_count(2)
    dialogue, background = (read_audio(download(page, stem))[0] for stem in stems.all())
    assert si_sdr(mix, dialogue + background) > 60


def test_analysing_a_response(page, tmp_path):
    open_tab(page, "Analyse a response")
    response = 0.1 * noise_decay(0.4, channels=2)
    response[1] = 0.1 * noise_decay(0.9, seed=1)[0]
    drop(page, "response", save(tmp_path / "hall.wav", response))
    expect(page.locator("#analysis-messages")).to_contain_text("16000 Hz, 2 channels, 1.50 s")
    page.get_by_label("Third octave").check()
    press(page, "Analyse")
    expect(page.locator("#parameters")).to_contain_text("6300")

    plot = page.locator("#trend img")
    first_plot = plot.get_attribute("src")
    page.locator("#parameters [data-row='3'][data-col='5']").click()
    expect(page.locator("#parameter").get_by_label("C50")).to_be_checked()
    expect(plot).not_to_have_attribute("src", first_plot)
    first_plot = plot.get_attribute("src")
    page.get_by_role("radio", name="2", exact=True).check()
    expect(plot).not_to_have_attribute("src", first_plot)

    press(page, "Copy table")
    expect(page.get_by_text("on the clipboard")).to_be_visible()
    copied = page.evaluate("navigator.clipboard.readText()").splitlines()
    broadband = list(csv.DictReader(copied, delimiter="\t"))[-1]
    assert float(broadband["T30 (s)"]) == pytest.approx(0.9, rel=0.05)
    exported = download(page, page.get_by_text("Export CSV")).read_text("utf-8-sig")
    assert {row["channel"] for row in csv.DictReader(exported.splitlines())} == {"1", "2"}


def test_errors_appear_on_the_page_and_clear_resets_it(page, tmp_path):
    open_tab(page, "Analyse a response")
    page.get_by_label("Moving median").check()
    expect(page.get_by_label("Window (ms)")).to_be_visible()
    press(page, "Clear")
    expect(page.locator("#parameters")).to_be_hidden()
    expect(page.get_by_label("Schroeder")).to_be_checked()
    expect(page.locator("#response .file-preview")).to_be_hidden()
    (tmp_path / AWKWARD_NAME).write_text("no audio")
    drop(page, "response", tmp_path / AWKWARD_NAME)
    alert = page.locator("#analysis-messages").get_by_role("alert")
    expect(alert).to_contain_text(".wav: is not audio")
    assert "ddsp-dereverb-" not in alert.text_content()


def test_analysing_a_sweep_recording(page, tmp_path):
    open_tab(page, "Analyse a response")
    press(page, "Clear")
    expect(page.locator("#response .file-preview")).to_be_hidden()
    sweep = exponential_sweep(16_000, 1, 40, 7800)
    drop(page, "response", save(tmp_path / "take.wav", record(sweep, room_response())))
    page.get_by_label("A sweep, with its played file").check()
    drop(page, "companion", save(tmp_path / "sweep.wav", sweep))
    press(page, "Analyse")
    expect(page.locator("#parameters")).to_contain_text("broadband")
    expect(page.locator("#parameters")).not_to_contain_text("IACC")
    expect(page.locator("#table-text")).to_be_hidden()
    exported = download(page, page.get_by_text("Export CSV")).read_text("utf-8-sig")
    *_, broadband = csv.DictReader(exported.splitlines())
    assert float(broadband["t20"]) == pytest.approx(0.5, rel=0.05)


def test_the_app_is_on_loopback_and_says_when_its_port_is_taken(page):
    host, port = page.evaluate("[location.hostname, location.port]")
    assert host == "127.0.0.1"
    with pytest.raises(InputError, match="--port"), running_app(int(port)):
        pass
