"""The Clean and Separate tabs, in real Chromium."""

import random
import re
import threading
import zipfile
from concurrent.futures import CancelledError

import pyloudnorm
import pytest
import torch
from support.app_page import download, drop, fetch, open_tab, press, take
from support.decays import RATE, noise, save, syllables
from support.measuring import AWKWARD_NAME, run

from ddsp_dereverb.app.server import running_app
from ddsp_dereverb.batches import dereverb_files
from ddsp_dereverb.io import audio_info, read_audio, write_audio
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.simulation.sounds import electronic_music

expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture
def gate(monkeypatch):
    """A run with a file named "held" goes on only while this is set."""
    opened = threading.Event()

    def held(inputs, output, model, options):
        while any(path.stem == "held" for path in inputs) and not opened.is_set():
            if options.cancel.wait(0.02):
                raise CancelledError
        dereverb_files(inputs, output, model, options)

    monkeypatch.setattr("ddsp_dereverb.app.clean.dereverb_files", held)
    return opened


def result(page, tab):
    return read_audio(download(page, tab.locator("#downloads a")))[0]


def test_cleaning_many_files_from_the_first_screen(page, tmp_path):
    tab = open_tab(page, "Clean")
    for name in ("#drop", "#room", "#noise"):
        expect(tab.locator(name)).to_be_in_viewport(ratio=1)
    expect(tab.locator("#hint")).to_contain_text("Up to 20 GB")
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

    one = fetch(page, tab.get_by_role("link", name="Download WAV"))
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
    tab.locator("#list").get_by_text("take.wav").click()
    expect(tab.get_by_alt_text("Spectrogram: After")).to_be_visible()

    page.reload()
    expect(tab.locator("#name")).to_have_text(AWKWARD_NAME)


def test_the_controls_reach_the_sound_and_results_outlast_a_failure(page, tmp_path):
    tab, (_, wet) = open_tab(page, "Clean"), take(3)
    tab.get_by_role("slider", name="Room").fill("0")
    tab.get_by_role("slider", name="Noise").fill("0")
    tab.locator("#chooser").set_input_files(save(tmp_path / "take.wav", wet))
    expect(tab.locator("#findings")).to_contain_text("came out nearly as it went in")
    link = tab.get_by_role("link", name="Download WAV")
    assert si_sdr(wet, read_audio(download(page, link))[0]) > 30
    tab.get_by_role("slider", name="Room").fill("7")
    press(page, "Clean again with these settings")
    expect(tab.locator("#findings")).to_contain_text("dB quieter")
    assert si_sdr(wet, read_audio(download(page, link))[0]) < 15

    (tmp_path / "notes.wav").write_text("no audio")
    tab.locator("#chooser").set_input_files(tmp_path / "notes.wav")
    expect(tab.get_by_role("alert")).to_contain_text("is not audio")
    page.reload()
    expect(tab.locator("#list .name")).to_have_text(["notes.wav", "take.wav"])
    expect(tab.locator("#list .status")).to_have_text(["failed", "✓"])
    expect(tab.locator("#noise-words")).to_have_text("Keep it")
    assert si_sdr(wet, read_audio(download(page, link))[0]) < 15


def test_failed_files_keep_their_reasons_and_leave_the_player_in_view(page, tmp_path):
    tab, good = open_tab(page, "Clean"), save(tmp_path / "take.wav", take(4)[1])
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


def test_a_dropped_folder_gives_its_recordings(page, quick_model, tmp_path):
    tab = open_tab(page, "Clean")
    expect(tab.locator("#drop")).to_be_visible()
    for episode in ("one", "two"):
        save(tmp_path / "show" / episode / "host.wav", take(1)[1])
    (tmp_path / "show/cover.jpg").write_text("a picture")
    drop(page, tmp_path / "show")
    names = ["show - one - host.wav", "show - two - host.wav"]
    expect(tab.locator("#list button")).to_contain_text(names)
    expect(tab.locator("#problems")).to_contain_text("1 of the files in the folder")


def test_a_reload_during_an_upload_keeps_what_has_arrived(page, quick_model, tmp_path):
    tab, wet = open_tab(page, "Clean"), take(1)[1]
    page.route(re.compile("name=late"), lambda route: None)  # it never arrives
    tab.locator("#chooser").set_input_files(
        [save(tmp_path / f"{x}.wav", wet) for x in ("a", "late")]
    )
    expect(tab.locator("#pace")).to_have_text("late.wav")
    page.once("dialog", lambda dialog: dialog.accept())
    page.reload()
    expect(tab.locator("#name")).to_have_text("a.wav")
    expect(tab.locator("#problems")).to_contain_text("Drop in again: late.wav")


def test_breaks_in_the_link_and_lost_replies_cost_no_file(page, quick_model, tmp_path):
    def fail(route):
        if faults and faults.pop() == "lost reply":
            route.fetch()
        route.abort()

    tab, faults = open_tab(page, "Clean"), ["lost reply", "break", "break"]
    page.route(re.compile(r"api/clean\?"), fail, times=3)
    wave = save(tmp_path / "a.wav", take(1)[1]).read_bytes()
    tab.locator("#chooser").set_input_files({"name": "a.wav", "mimeType": "", "buffer": wave})
    expect(tab.locator("#downloads a")).to_be_visible()
    expect(tab.locator("#working")).to_be_hidden()
    expect(tab.locator("#list .name")).to_have_text(["a.wav"])
    expect(page.get_by_role("alert")).to_have_count(0)


def test_a_tab_that_is_opened_later_finds_the_results_and_the_job(
    page, gate, quick_model, tmp_path
):
    tab, (_, wet) = open_tab(page, "Clean"), take(2)
    tab.locator("#chooser").set_input_files(save(tmp_path / "done.wav", wet))
    expect(tab.locator("#downloads a")).to_be_visible()
    tab.locator("#chooser").set_input_files(save(tmp_path / "held.wav", wet))
    expect(tab.locator("#doing")).to_have_text("Cleaning held.wav")
    open_tab(page, "Analyse")
    expect(page.get_by_role("tab", name="Clean")).to_have_class("working")
    page.reload()
    expect(page.locator("#analyse-tab")).to_be_visible()
    address = page.url.partition("#")[0]
    page.goto("about:blank")

    with page.context.new_page() as other:
        other.goto(address)
        tab = other.locator("#clean-tab")
        expect(tab.locator("#list .status")).to_have_text(["in work", "✓"])
        assert result(other, tab).shape == wet.shape
        tab.locator("#chooser").set_input_files(save(tmp_path / "later.wav", wet))
        expect(tab.locator("#list .status")).to_have_text(["waiting", "in work", "✓"])
        tab.locator("#cancel").press("Enter")
        expect(tab.locator("#list .status")).to_have_text(["not done", "not done", "✓"])
        expect(tab.locator("#problems")).to_have_text("Cancelled, with 0 of 2 finished.")
        expect(tab.locator("#name")).to_be_focused()

        gate.set()
        tab.locator("#list").get_by_text("held.wav").click()
        tab.get_by_role("button", name="Clean this file").press("Enter")
        expect(tab.locator("#list .status")).to_have_text(["not done", "✓", "✓"])
        expect(tab.locator("#name")).to_be_focused()
        other.once("dialog", lambda dialog: dialog.accept())
        press(other, "Remove")
        expect(tab.locator("#list .name")).to_have_text(["later.wav", "done.wav"])


def test_a_lost_connection_is_shown_once_and_costs_nothing(page, gate, quick_model, tmp_path):
    tab, refused = open_tab(page, "Clean"), []
    tab.locator("#chooser").set_input_files(save(tmp_path / "held.wav", take(2)[1]))
    expect(tab.locator("#doing")).to_have_text("Cleaning held.wav")
    page.route("**/api/**", lambda route: (refused.append(route), route.abort()))
    expect(page.get_by_role("alert")).to_contain_text("Trying again")
    tab.get_by_role("slider", name="Room").fill("2")
    while len(refused) < 4:
        page.wait_for_event("requestfailed")
    expect(page.get_by_role("alert")).to_have_count(1)
    expect(tab.locator("#name")).to_have_text("held.wav")
    gate.set()
    page.unroute("**/api/**")
    expect(tab.locator("#made-with .differs")).to_have_text("Room: Remove it (differs)")
    expect(page.get_by_role("alert")).to_have_count(0)

    page.route("**/bench.js", lambda route: route.abort())
    page.reload()
    expect(page.locator("main")).to_contain_text("did not load")


def test_on_a_phone_errors_and_progress_are_in_view(page, gate, quick_model, tmp_path):
    page.set_viewport_size({"width": 390, "height": 600})
    tab, wet = open_tab(page, "Clean"), take(1)[1]
    tab.locator("#chooser").set_input_files(save(tmp_path / "a.wav", wet))
    tab.get_by_text("Leave a stretch untouched").click()
    for field in ("#from", "#to"):
        tab.locator(field).fill("5")
    tab.locator("#chooser").set_input_files(save(tmp_path / "held.wav", wet))
    press(page, "Mark it")
    tab.locator("#forget").scroll_into_view_if_needed()
    expect(tab.get_by_role("alert")).to_have_text(re.compile(r"^a\.wav: "))
    for shown in (tab.get_by_role("alert"), tab.locator("#cancel")):
        expect(shown).to_be_in_viewport(ratio=1)
    assert page.evaluate("scrollY > 100 && document.documentElement.scrollWidth <= 390")


def test_each_result_has_its_settings_and_is_redone_by_itself(page, quick_model, tmp_path):
    tab, (_, wet) = open_tab(page, "Clean"), take(2)
    name = "A long name, of which only the very end tells one take from the next, 07.wav"
    tab.locator("#chooser").set_input_files(save(tmp_path / name, wet))
    expect(tab.locator("#made-with .chip")).to_have_text(
        ["Room: Remove it", "Noise: Lower by 30 dB"]
    )
    tab.locator("#chooser").set_input_files(save(tmp_path / name, wet[:, :RATE]))
    expect(tab.locator("#list .status")).to_have_text(["✓", "✓"])
    names = tab.locator("#list .name")
    expect(names).to_have_text([name.replace(".wav", " (2).wav"), name])
    assert names.evaluate_all("all => all.every((x) => x.scrollWidth <= x.clientWidth)")

    tab.get_by_role("slider", name="Room").fill("2")
    expect(tab.locator("#list .status")).to_have_text(["differs", "differs"])
    press(page, "Clean this file again")
    expect(tab.locator("#list .status")).to_have_text(["✓", "differs"])
    expect(tab.locator("#made-with")).to_contain_text("Room: Lower by 6 dB")
    expect(tab.locator("#list .chip")).to_have_text(["Room: Remove it"])
    expect(tab.locator("#in-zip")).to_have_text("The ZIP has 1 file with other settings.")
    press(page, "Clean 1 of 2 with these settings")
    expect(tab.locator("#list .status")).to_have_text(["✓", "✓"])


def test_the_timeline_overrules_one_piece_and_the_passage_plays_on(page, request, tmp_path):
    tab, (_, wet) = open_tab(page, "Clean"), take(8)
    tune = electronic_music(6, RATE, random.Random(1))[None]
    show = torch.cat([0.04 * part / part.std() for part in (tune, wet, tune)], -1)
    tab.locator("#chooser").set_input_files(save(tmp_path / "show.wav", show))
    expect(tab.locator("#pieces .kept")).to_have_count(2)
    expect(tab.locator("#span")).to_contain_text("of 0:20")
    tab.get_by_label("Hear another part").fill("10.5")
    expect(tab.locator("#time")).to_have_text("0:03")
    tab.locator("#screen").click()  # half way through
    tab.get_by_text("Before", exact=True).click()

    tab.get_by_role("button", name="Lower it").last.click()
    expect(tab.locator("#marks")).to_contain_text("to be lowered when you clean again")
    tab.get_by_text("Leave a stretch untouched").click()
    tab.locator("#from").fill("0:09")
    for end, problem in {"soon": "is no time", "8": "a start before the end", "10": None}.items():
        tab.locator("#to").fill(end)
        press(page, "Mark it")
        expect(tab.get_by_role("alert")).to_contain_text([problem] if problem else [])
    press(page, "Clean again with these settings")
    expect(tab.get_by_alt_text("Spectrogram: After")).to_be_visible()
    expect(tab.get_by_label("After", exact=True)).to_be_checked()
    expect(tab.locator("#time")).to_have_text("0:10")
    expect(tab.locator("#span")).to_have_text("0:03 to 0:18 of 0:20")
    kinds = tab.locator("#pieces .piece")
    expect(kinds).to_have_class(["piece kept", "piece untouched", "piece lowered"])
    before, after = (x.split(RATE, -1) for x in (show, result(page, tab)))
    assert si_sdr(before[2], after[2]) > 30 and si_sdr(before[9], after[9]) > 60
    assert after[17].std() < before[17].std() / 5

    request.getfixturevalue("quick_model")
    press(page, "Play")
    tab.get_by_role("slider", name="Noise").fill("3")
    press(page, "Clean this file again")
    page.wait_for_function("started.length === 4")
    expect(tab.locator("#play")).to_have_text("Pause")


def test_an_mp3_comes_back_as_one_or_as_chosen_and_at_the_loudness(page, quick_model, tmp_path):
    tab = open_tab(page, "Clean")
    write_audio(tmp_path / "episode.mp3", take(3)[1], RATE)
    tab.locator("#chooser").set_input_files(tmp_path / "episode.mp3")
    saved = fetch(page, tab.get_by_role("link", name="Download MP3"))
    assert saved.suggested_filename == "episode.clean.mp3"
    assert audio_info(saved.path()).format == "MP3"
    tab.get_by_label("Loudness").select_option(label="-23 LUFS, broadcast")
    tab.get_by_label("Format").select_option(label="FLAC, sound only")
    press(page, "Clean again with these settings")
    path = download(page, tab.get_by_role("link", name="Download FLAC"))
    assert audio_info(path).format == "FLAC"
    loudness = pyloudnorm.Meter(RATE).integrated_loudness(read_audio(path)[0][0].numpy())
    assert loudness == pytest.approx(-23, abs=0.3)


@pytest.mark.usefixtures("quick_model")
def test_a_file_over_the_limit_is_named_and_the_others_go_on(browser, monkeypatch, tmp_path):
    monkeypatch.setattr("ddsp_dereverb.app.routes.UPLOAD_LIMIT", 100_000)
    files = [save(tmp_path / f"{seconds}.wav", take(seconds)[1]) for seconds in (4, 1)]
    with running_app(0) as address, browser.new_page() as page:
        page.goto(address)
        tab = open_tab(page, "Clean")
        tab.locator("#chooser").set_input_files(files)
        expect(tab.get_by_role("alert")).to_have_text(re.compile(r"^4\.wav: .* limit .* command"))
        expect(tab.locator("#name")).to_have_text("1.wav")


def test_a_second_start_opens_the_first_app_through_a_private_file(browser, monkeypatch):
    opened = []
    monkeypatch.setattr("webbrowser.open", opened.append)
    with running_app(0) as address, browser.new_page() as page:
        assert run("app").stdout.strip() == address
        (link,) = opened
        assert link.startswith("file:") and "token" not in link  # all can read its arguments
        page.goto(link)
        expect(page.locator("#clean-tab #drop")).to_be_visible()


def test_separating_dialogue(page, tmp_path):
    tab = open_tab(page, "Separate")
    mix = syllables(2) + 0.01 * noise(32_000)
    tab.locator("#chooser").set_input_files(save(tmp_path / "mix.wav", mix))
    stems = tab.locator("#downloads a")
    expect(stems).to_have_count(2)
    dialogue, background = (read_audio(download(page, stem))[0] for stem in stems.all())
    assert si_sdr(mix, dialogue + background) > 60
