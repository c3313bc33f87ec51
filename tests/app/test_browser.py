"""The app's main paths in real Chromium. Set SCREENSHOTS to a folder to keep pictures of them."""

import csv
import os
import random
import re
import zipfile
from pathlib import Path

import pytest
from support.browser import offline_page
from support.decays import RATE, noise, noise_decay, save, syllables
from support.measuring import AWKWARD_NAME, record, room_file, room_response
from torch.nn.functional import pad

from ddsp_dereverb.app.server import running_app
from ddsp_dereverb.dsp.convolution import convolve, resample
from ddsp_dereverb.dsp.sweeps import exponential_sweep, measurement_sweep
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io import load_room, read_audio, write_audio
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.simulation.sounds import synthetic_voice

pytest.importorskip("gradio")
expect = pytest.importorskip("playwright.sync_api").expect

# Notes what the page asks of the microphone, and which sounds it starts when and how loud.
SPY = """
const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
navigator.mediaDevices.getUserMedia = async (wish) => {
    const stream = await open(wish);
    window.microphone = stream.getAudioTracks()[0];
    window.heardWith = microphone.getSettings();
    return stream;
};
window.started = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (...when) {
    started.push({ when, seconds: this.buffer.duration });
    start.apply(this, when);
};
window.gains = [];
const aim = AudioParam.prototype.setTargetAtTime;
AudioParam.prototype.setTargetAtTime = function (...given) {
    gains.push(given[0]);
    aim.apply(this, given);
};
"""


@pytest.fixture(scope="module")
def microphone(tmp_path_factory):
    """What the fake microphone hears: the app's sweep, in a room with a T60 of 0.5 s."""
    path = tmp_path_factory.mktemp("microphone") / "heard.wav"
    heard = convolve(pad(measurement_sweep(48_000), (24_000, 48_000)), room_response(0.5, 48_000))
    heard = 0.4 * heard / heard.abs().max() + 1e-5 * noise(*heard.shape)
    write_audio(path, heard, 48_000, subtype="PCM_16")
    return path


@pytest.fixture(scope="module")
def page(microphone):
    with offline_page(microphone) as page, running_app() as address:
        page.add_init_script(SPY)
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
    return page.locator(f"#{name.lower()}-tab")


def afresh(page, name):
    page.evaluate("sessionStorage.clear()")
    page.reload()
    return open_tab(page, name)


def open_settings(page):
    if not page.get_by_label("Third octave").is_visible():
        page.get_by_text("Bands and smoothing").click()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).locator("visible=true").last.click()


def drop(page, zone, path):
    page.locator(f"#{zone} input[type=file]").set_input_files(path)
    expect(page.locator(f"#{zone} .file-preview")).to_be_visible()


def fetch(page, target):
    with page.expect_download() as started:
        target.click()
    return started.value


def download(page, target):
    return fetch(page, target).path()


def take(seconds):
    dry = synthetic_voice(seconds, RATE, random.Random(0))[None]
    wet = 0.1 * convolve(dry, room_response()[:, 160:])[:, : dry.shape[-1]]
    return dry, wet + 1e-4 * noise(*wet.shape)


def test_cleaning_many_files_from_the_first_screen(page, tmp_path):
    tab = afresh(page, "Clean")
    for name in ("#drop", "#room", "#noise"):
        expect(tab.locator(name)).to_be_in_viewport(ratio=1)
    _, wet = take(4)
    (tmp_path / "notes.wav").write_text("no audio")
    names = [AWKWARD_NAME, "take.wav", "take.flac"]
    for name in names:
        write_audio(tmp_path / name, wet, RATE)
    tab.locator("#chooser").set_input_files([tmp_path / name for name in [*names, "notes.wav"]])
    expect(tab.get_by_role("alert")).to_have_text(re.compile(r"^notes\.wav: is not audio"))
    expect(tab.locator("#name")).to_have_text(AWKWARD_NAME)
    expect(tab.locator("#findings")).to_contain_text("The room rings for about")
    expect(tab.locator("#findings")).to_contain_text(re.compile(r"each word is now \d+ dB quieter"))
    assert not re.search("method|blind", tab.inner_text())

    one = fetch(page, tab.get_by_role("link", name="Download", exact=True))
    assert one.suggested_filename == AWKWARD_NAME.replace(".wav", ".clean.wav")
    cleaned = read_audio(one.path())[0]
    assert cleaned.shape == wet.shape and si_sdr(wet, cleaned) < 15
    with zipfile.ZipFile(download(page, tab.get_by_text("Download all"))) as archive:
        assert archive.namelist()[1:] == ["take.clean.wav", "take (2).clean.flac"]

    press(page, "Play")
    expect(tab.locator("#time")).not_to_have_text("0:00")
    tab.get_by_text("Before", exact=True).click()
    expect(tab.get_by_alt_text("Spectrogram: Before")).to_be_visible()
    # Both were started at one instant, and the switch only turned their gains.
    before, after = page.evaluate("started")
    assert before == after and page.evaluate("gains") == [1, 0]

    page.reload()
    expect(tab.locator("#name")).to_have_text(AWKWARD_NAME)


def test_the_controls_reach_the_sound_and_results_outlast_a_failure(page, tmp_path):
    tab, (_, wet) = afresh(page, "Clean"), take(3)
    tab.get_by_role("slider", name="Room").fill("0")
    tab.get_by_role("slider", name="Noise").fill("0")
    tab.locator("#chooser").set_input_files(save(tmp_path / "take.wav", wet))
    expect(tab.locator("#findings")).to_contain_text("came out nearly as it went in")
    link = tab.get_by_role("link", name="Download", exact=True)
    assert si_sdr(wet, read_audio(download(page, link))[0]) > 30
    tab.get_by_role("slider", name="Room").fill("7")
    press(page, "Clean again with these settings")
    expect(tab.locator("#findings")).to_contain_text("dB quieter")
    assert si_sdr(wet, read_audio(download(page, link))[0]) < 15

    (tmp_path / "notes.wav").write_text("no audio")
    tab.locator("#chooser").set_input_files(tmp_path / "notes.wav")
    expect(tab.get_by_role("alert")).to_contain_text("is not audio")
    page.reload()
    expect(tab.locator("#list button")).to_have_text(["notes.wavfailed", "take.wav✓"])
    expect(tab.locator("#noise-words")).to_have_text("Keep it")
    assert si_sdr(wet, read_audio(download(page, link))[0]) < 15


def test_failed_files_keep_their_reasons_and_leave_the_player_in_view(page, tmp_path):
    tab, good = afresh(page, "Clean"), save(tmp_path / "take.wav", take(4)[1])
    first, *bad = (tmp_path / name for name in [AWKWARD_NAME, *(f"{n}.wav" for n in range(5))])
    first.touch()
    for path in bad:
        path.write_text("no audio")
    tab.locator("#chooser").set_input_files(first)
    expect(tab.get_by_role("alert")).to_contain_text(f"{AWKWARD_NAME}: is empty")
    tab.locator("#chooser").set_input_files([good, *bad])
    expect(tab.get_by_role("alert")).to_have_text("5 of 6 files failed. The list says why.")
    expect(tab.locator("#findings")).to_contain_text("quieter")
    expect(tab.locator("#play")).to_be_in_viewport(ratio=1)
    press(page, "Dismiss")
    expect(tab.locator("#problems")).to_be_hidden()
    tab.locator("#chooser").set_input_files(good)
    expect(tab.locator("#list button")).to_have_count(8)
    page.reload()
    reasons = [*[re.compile("^is not audio")] * 5, re.compile("^is empty")]
    expect(tab.locator("#list .reason")).to_have_text(reasons)


def test_a_dropped_folder_gives_its_recordings(page, tmp_path):
    tab = afresh(page, "Clean")
    expect(tab.locator("#drop")).to_be_visible()
    for episode in ("one", "two"):
        save(tmp_path / "show" / episode / "host.wav", take(1)[1])
    (tmp_path / "show/cover.jpg").write_text("a picture")
    drag = {"items": [], "files": [str(tmp_path / "show")], "dragOperationsMask": 1}
    browser = page.context.new_cdp_session(page)
    for kind in ("dragEnter", "dragOver", "drop"):
        browser.send("Input.dispatchDragEvent", {"type": kind, "x": 600, "y": 300, "data": drag})
    names = ["show - one - host.wav", "show - two - host.wav"]
    expect(tab.locator("#list button")).to_contain_text(names)
    expect(tab.locator("#problems")).to_contain_text("1 of the files in the folder")


def test_a_run_shows_its_progress_and_can_be_cancelled(page, tmp_path):
    tab, (_, wet) = afresh(page, "Clean"), take(2)
    files = [save(tmp_path / "short.wav", wet), save(tmp_path / "long.wav", wet.repeat(1, 300))]
    tab.locator("#chooser").set_input_files(files)
    expect(tab.locator("#pace")).to_have_text(re.compile(r"of 10:02 done, about \d+ (s|min) left"))
    press(page, "Cancel")
    expect(tab.locator("#problems")).to_have_text("Cancelled, with 1 of 2 finished.")
    expect(tab.locator("#name")).to_have_text("short.wav")


def test_one_button_measures_the_room(page):
    tab = afresh(page, "Measure")
    press(page, "Measure this room")
    expect(tab.locator("#doing")).to_contain_text("Keep quiet")
    expect(tab.locator("#result")).to_be_visible()
    for _ in range(3):
        # On a busy machine the fake microphone can drop samples, which the page rightly reports.
        if "dropout" in (tab.locator("#advice").text_content() or ""):
            press(page, "Measure again")
            expect(tab.locator("#running")).to_be_visible()
            expect(tab.locator("#result")).to_be_visible()
    assert tab.locator("#verdict").inner_text() == "A good recording", tab.inner_text()
    assert float(tab.locator("#t60").inner_text()[:-2]) == pytest.approx(0.5, abs=0.03)
    heard_with = page.evaluate("heardWith")
    for name in ("autoGainControl", "echoCancellation", "noiseSuppression"):
        assert heard_with[name] is False
    assert page.evaluate("microphone.readyState") == "ended"
    assert page.evaluate("started")[0]["seconds"] == pytest.approx(13.5, abs=0.01)
    room = load_room(download(page, tab.get_by_text("Save for next time")))
    assert room.t60 == pytest.approx(0.5, abs=0.03)


def test_from_an_uploaded_sweep_to_a_clean_take(page, tmp_path):
    tab, (dry, wet) = afresh(page, "Measure"), take(3)
    sweep, rate = read_audio(download(page, tab.get_by_text("Download the sweep")))
    heard, upload = record(resample(sweep, rate, RATE), room_response()), tab.locator("#chooser")
    upload.set_input_files(save(tmp_path / "take.wav", wet))
    expect(tab.locator("#advice")).to_contain_text("drop it on the Clean tab")
    upload.set_input_files(save(tmp_path / "loud.wav", (20 * heard).clamp(-0.5, 0.5)))
    expect(tab.locator("#advice")).to_contain_text("lower the volume")
    expect(tab.locator("#verdict")).to_have_text("Not usable")
    upload.set_input_files(save(tmp_path / "room.wav", heard))
    press(page, "Clean with this room")
    tab = page.locator("#clean-tab")
    expect(tab.get_by_label("Use the measured room")).to_be_checked()
    tab.locator("#chooser").set_input_files(tmp_path / "take.wav")
    expect(tab.locator("#findings")).to_contain_text("fitted this take, and was used")
    cleaned, _ = read_audio(download(page, tab.get_by_role("link", name="Download", exact=True)))
    assert si_sdr(dry, cleaned) > si_sdr(dry, wet) + 6


def test_the_measured_room_outlasts_a_reload(page, tmp_path):
    tab = afresh(page, "Measure")
    heard = record(resample(measurement_sweep(48_000), 48_000, RATE), room_response())
    tab.locator("#chooser").set_input_files(save(tmp_path / "den.wav", heard))
    expect(tab.locator("#verdict")).to_have_text("A good recording")
    before = tab.locator("#result").inner_text()
    page.reload()
    expect(open_tab(page, "Measure").locator("#t60")).to_be_visible()
    assert tab.locator("#result").inner_text() == before
    saved = fetch(page, tab.get_by_text("Save for next time"))
    assert saved.suggested_filename == "den.room"
    assert load_room(saved.path()).t60 == pytest.approx(0.5, abs=0.03)


def test_a_saved_room_can_be_dropped_with_the_takes(page, tmp_path):
    tab = afresh(page, "Clean")
    tab.locator("#chooser").set_input_files(room_file(tmp_path))
    expect(tab.locator("#measured")).to_contain_text(re.compile(r"room \(0\.[45]\d s\)"))
    expect(tab.locator("#drop")).to_be_visible()


def test_separating_dialogue(page, tmp_path):
    tab = open_tab(page, "Separate")
    mix = syllables(2) + 0.01 * noise(32_000)
    tab.locator("#chooser").set_input_files(save(tmp_path / "mix.wav", mix))
    stems = tab.locator("#downloads a")
    expect(stems).to_have_count(2)
    dialogue, background = (read_audio(download(page, stem))[0] for stem in stems.all())
    assert si_sdr(mix, dialogue + background) > 60


def test_analysing_a_response(page, tmp_path):
    open_tab(page, "Analyse")
    response = 0.1 * noise_decay(0.4, channels=2)
    response[1] = 0.1 * noise_decay(0.9, seed=1)[0]
    drop(page, "response", save(tmp_path / "hall.wav", response))
    expect(page.locator("#analysis-messages")).to_contain_text("16000 Hz, 2 channels, 1.50 s")
    open_settings(page)
    page.get_by_label("Third octave").check()
    press(page, "Analyse")
    expect(page.locator("#parameters")).to_contain_text("6300")

    plot = page.locator("#trend img")
    first_plot = plot.get_attribute("src")
    page.locator("#parameters [data-row='3'][data-col='5']").click()
    expect(page.locator("#parameter").get_by_label("C50")).to_be_checked()
    expect(page.locator("#meaning")).to_contain_text("Clarity of speech")
    expect(page.locator("#waterfall img")).to_be_visible()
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
    open_tab(page, "Analyse")
    open_settings(page)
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
    open_tab(page, "Analyse")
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


def test_the_reverberation_time_from_speech(page, tmp_path):
    open_tab(page, "Analyse")
    press(page, "Clear")
    expect(page.locator("#response .file-preview")).to_be_hidden()
    drop(page, "response", save(tmp_path / "talk.wav", take(10)[1]))
    page.get_by_label("Ordinary speech").check()
    press(page, "Analyse")
    expect(page.locator("#analysis-messages")).to_contain_text(re.compile(r"about 0\.[456]\d s"))
    expect(page.locator("#analysis-messages")).to_contain_text("not calibrated on measured rooms")
    expect(page.locator("#octaves img")).to_be_visible()


@pytest.mark.parametrize("kind", ["speech", "sweep", "episode"])
def test_what_is_no_response_gets_the_choice_to_make_and_no_figures(page, tmp_path, kind):
    tab = afresh(page, "Analyse")
    sound = record(measurement_sweep(RATE), room_response()) if kind == "sweep" else take(7)[1]
    drop(page, "response", save(tmp_path / "a.wav", sound.repeat(1, 9 if kind == "episode" else 1)))
    expect(page.locator("#analysis-messages")).to_contain_text("16000 Hz")
    press(page, "Analyse")
    choice = "choose one of the sweeps" if kind == "sweep" else "choose “Ordinary speech”"
    expect(tab.get_by_role("alert")).to_contain_text(choice)
    expect(tab.locator("img:visible, #parameters:visible")).to_have_count(0)
    assert "--" not in tab.inner_text()


def test_on_a_phone_wide_plots_say_that_they_scroll(page, tmp_path):
    def hints():
        hint = "parts => parts.map((part) => getComputedStyle(part, '::before').content)"
        parts = page.locator("#trend, #decay, #envelope, #waterfall, #parameters")
        return ["Swipe sideways" in content for content in parts.evaluate_all(hint)]

    afresh(page, "Analyse")
    drop(page, "response", save(tmp_path / "hall.wav", room_response()))
    expect(page.locator("#analysis-messages")).to_contain_text("16000 Hz")
    press(page, "Analyse")
    expect(page.locator("#analyse-tab .image-frame img")).to_have_count(4)
    laptop = page.viewport_size
    assert not any(hints())
    page.set_viewport_size({"width": 390, "height": 844})
    try:
        assert hints() == [True] * 5
        frame = page.locator("#trend .image-frame")
        assert frame.evaluate("frame => (frame.scrollLeft = 200, frame.scrollLeft)") == 200
    finally:
        page.set_viewport_size(laptop)


def test_the_app_is_on_loopback_and_says_when_its_port_is_taken(page):
    host, port = page.evaluate("[location.hostname, location.port]")
    assert host == "127.0.0.1"
    with pytest.raises(InputError, match="another `port`"), running_app(int(port)):
        pass
