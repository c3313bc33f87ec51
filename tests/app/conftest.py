"""The app in real Chromium. Set SCREENSHOTS to a folder to keep pictures of it."""

import os
from pathlib import Path

import pytest
from support.audio_files import StandInDereverb
from support.browser import offline_page
from support.decays import noise
from support.measuring import room_response
from torch.nn.functional import pad

from ddsp_dereverb.app.server import running_app, usual_folder
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.io import write_audio

# Notes what the page asks of the microphone, and which sounds it starts when and how loud.
SPY = """
const devices = navigator.mediaDevices ?? {};  // a blank page has none
const open = devices.getUserMedia?.bind(devices);
devices.getUserMedia = async (wish) => {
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


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    """No test comes near the folder of the user who runs it."""
    for name in ("XDG_DATA_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    assert usual_folder().is_relative_to(tmp_path)


@pytest.fixture
def quick_model(monkeypatch):
    """For tests of the lists and the page, in which the sound does not matter."""
    monkeypatch.setattr(
        "ddsp_dereverb.app.clean.build_dereverb", lambda *_, **__: StandInDereverb()
    )


@pytest.fixture
def tabs(tmp_path):
    pytest.importorskip("starlette")
    from support.app_tabs import opened

    with opened(tmp_path / "store") as tabs:
        yield tabs


@pytest.fixture(scope="session")
def short_sweep():
    """Like the app's, for tests that have to hear it in real time."""
    return measurement_sweep(48_000, 1.5)[:, : 3 * 48_000]


@pytest.fixture(scope="session")
def microphone(tmp_path_factory, short_sweep):
    """What the fake microphone hears: that sweep, in a room with a T60 of 0.5 s."""
    path = tmp_path_factory.mktemp("microphone") / "heard.wav"
    heard = convolve(pad(short_sweep, (24_000, 4 * 48_000)), room_response(0.5, 48_000))
    heard = 0.4 * heard / heard.abs().max() + 1e-5 * noise(*heard.shape)
    write_audio(path, heard, 48_000, subtype="PCM_16")
    return path


@pytest.fixture(scope="module")
def browser(microphone):
    pytest.importorskip("starlette")
    with offline_page(microphone) as page:
        page.context.add_init_script(SPY)
        yield page.context


@pytest.fixture
def page(browser, request, tmp_path):
    """Of an app of its own, since the server holds all that was done."""
    with running_app(0, tmp_path / "store") as address:
        page = browser.new_page()
        page.goto(address)
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.wait_for_timeout(1000)
            page.screenshot(path=Path(folder, f"{request.node.name}.png"), full_page=True)
        page.close()
