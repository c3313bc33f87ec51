"""The Measure tab, in real Chromium."""

import pytest
from support.app_page import download, drop, fetch, open_tab, press, take
from support.decays import RATE, save
from support.measuring import record, room_response

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.io import load_room, read_audio
from ddsp_dereverb.metrics import si_sdr

expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture
def plays_short_sweep(monkeypatch, short_sweep, seconds_played):
    played = short_sweep[:, : seconds_played * 48_000]
    monkeypatch.setattr("ddsp_dereverb.app.tabs.measurement_sweep", lambda rate: played)


@pytest.mark.parametrize("seconds_played", [3])
def test_one_button_measures_the_room_even_on_a_busy_page(plays_short_sweep, page):
    tab = open_tab(page, "Measure")
    press(page, "Measure this room")
    expect(tab.locator("#doing")).to_contain_text("Keep quiet")
    page.evaluate("for (const end = Date.now() + 1500; Date.now() < end; );")
    expect(tab.locator("#result")).to_be_visible()
    assert tab.locator("#verdict").inner_text() == "A good recording", tab.text_content()
    assert float(tab.locator("#t60").inner_text()[:-2]) == pytest.approx(0.5, abs=0.03)
    expect(tab.locator("#verdict")).to_be_focused()
    heard_with = page.evaluate("heardWith")
    for name in ("autoGainControl", "echoCancellation", "noiseSuppression"):
        assert heard_with[name] is False
    assert page.evaluate("microphone.readyState") == "ended"
    assert page.evaluate("started")[0]["seconds"] == pytest.approx(3, abs=0.01)
    room = load_room(download(page, tab.get_by_role("link", name="Save").first))
    assert room.t60 == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("seconds_played", [1])
def test_a_browser_that_cannot_read_a_track_records_through_a_worklet(plays_short_sweep, page):
    """Chromium may put gaps into such a take, so it is not judged here."""
    open_tab(page, "Measure")
    page.evaluate("""() => {
        delete window.MediaStreamTrackProcessor;
        XMLHttpRequest.prototype.send = async (file) => {
            const take = await new AudioContext().decodeAudioData(await file.arrayBuffer());
            const peak = take.getChannelData(0).reduce((most, x) => Math.max(most, x));
            window.sent = [take.duration, peak];
        };
    }""")
    press(page, "Measure this room")
    seconds, peak = page.wait_for_function("window.sent").json_value()
    assert seconds == pytest.approx(1.7, abs=0.01) and 0.1 < peak < 0.6
    assert page.evaluate("started.length") == 1


def test_cancel_works_while_the_browser_asks_for_the_microphone(page):
    tab = open_tab(page, "Measure")
    page.evaluate("""() => {
        const open = navigator.mediaDevices.getUserMedia;
        navigator.mediaDevices.getUserMedia = (wish) =>
            new Promise((resolve) => (window.allow = resolve)).then(() => open(wish));
    }""")
    press(page, "Measure this room")
    page.wait_for_function("Boolean(window.allow)")
    press(page, "Cancel")
    expect(tab.locator("#ready")).to_be_visible()
    page.evaluate("allow()")
    page.wait_for_function("window.microphone?.readyState === 'ended'")
    assert page.evaluate("started") == []


def test_from_an_uploaded_sweep_to_a_clean_take(page, tmp_path):
    tab, (dry, wet) = open_tab(page, "Measure"), take(3)
    sweep, rate = read_audio(download(page, tab.get_by_text("Download the sweep")))
    assert sweep.shape == (1, 13.5 * rate)
    heard, upload = record(resample(sweep, rate, RATE), room_response()), tab.locator("#chooser")
    upload.set_input_files(save(tmp_path / "take.wav", wet))
    expect(tab.locator("#advice")).to_contain_text("drop it on the Clean tab")
    upload.set_input_files(save(tmp_path / "loud.wav", (20 * heard).clamp(-0.5, 0.5)))
    expect(tab.locator("#advice")).to_contain_text("lower the volume")
    expect(tab.locator("#verdict")).to_have_text("Not usable")
    upload.set_input_files(save(tmp_path / "room.wav", heard))
    press(page, "Clean with this room")
    tab = page.locator("#clean-tab")
    expect(tab.locator("#use-room :checked")).to_contain_text("room.room")
    tab.locator("#chooser").set_input_files(tmp_path / "take.wav")
    expect(tab.locator("#findings")).to_contain_text("fitted this take, and was used")
    cleaned, _ = read_audio(download(page, tab.get_by_role("link", name="Download WAV")))
    assert si_sdr(dry, cleaned) > si_sdr(dry, wet) + 6


def test_the_measured_room_outlasts_a_reload_and_a_failed_measurement(page, tmp_path):
    tab = open_tab(page, "Measure")
    heard = record(resample(measurement_sweep(48_000), 48_000, RATE), room_response())
    drop(page, save(tmp_path / "den.wav", heard))
    expect(tab.locator("#verdict")).to_have_text("A good recording")
    before = tab.locator("#result").inner_text()
    page.reload()
    expect(tab.locator("#t60")).to_be_visible()
    assert tab.locator("#result").inner_text() == before
    drop(page, save(tmp_path / "talk.wav", take(3)[1]))
    expect(tab.locator("#verdict")).to_have_text("Not usable")
    expect(tab.locator("#judged")).to_have_text("talk.wav")
    expect(tab.locator("#room-name")).to_have_text("Clean uses den.room.")
    saved = fetch(page, tab.get_by_role("link", name="Save"))
    assert saved.suggested_filename == "den.room"
    assert load_room(saved.path()).t60 == pytest.approx(0.5, abs=0.03)
    tab.get_by_label("Clean without a measured room").check()
    expect(open_tab(page, "Clean").locator("#use-room")).to_have_value("")
