"""The command as a process of its own, stopped in each way under a page that stays open."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
from support.app_page import download, open_tab, press, take
from support.decays import save
from support.measuring import room_file

from ddsp_dereverb.app.server import usual_folder

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGHUP")
# Forks a command for each line, so that torch is imported once. It prints its id, and its status.
# A test run in the background would hand its own ignoring of signals on.
LAUNCHER = """
import os, signal, sys
import ddsp_dereverb.app.routes
from ddsp_dereverb.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
for line in sys.stdin:
    if not os.fork():
        signal.alarm(300)
        print(os.getpid(), flush=True)
        main(line.split())
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture
def started():
    @contextmanager
    def start(*options, ended_by):
        print("app", "--no-browser", *options, file=launcher.stdin, flush=True)
        pid = int(launcher.stdout.readline())
        try:
            yield launcher.stdout.readline().strip()
        finally:
            os.kill(pid, ended_by)
        assert int(launcher.stdout.readline()) == (-ended_by if ended_by == signal.SIGKILL else 0)

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LAUNCHER], **pipes) as launcher:
        yield start


def test_an_open_page_and_its_results_outlast_sigint_sighup_and_sigkill(started, browser, tmp_path):
    wet, page = take(1)[1], browser.new_page()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    with started("--port", port, ended_by=signal.SIGINT) as address:
        assert page.goto(address.partition("?")[0]).status == 403
        page.goto(address)
        tab = open_tab(page, "Clean")
        tab.locator("#chooser").set_input_files(
            [room_file(tmp_path), save(tmp_path / "a.wav", wet)]
        )
        result = download(page, tab.locator("#downloads a")).read_bytes()
        expect(page.locator("#storage")).to_contain_text(f"MB in {usual_folder()}")
        assert "token" not in page.url
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    tab.get_by_label("Measured room", exact=True).select_option(label="None")

    with started(ended_by=signal.SIGHUP) as again:
        assert again == address
        expect(tab.locator("#made-with .differs")).to_contain_text("studio.room")
        expect(page.get_by_role("alert")).to_have_count(0)

    with started(ended_by=signal.SIGKILL):
        assert download(page, tab.locator("#downloads a")).read_bytes() == result
        tab.locator("#chooser").set_input_files(save(tmp_path / "b.wav", wet.repeat(1, 600)))
        expect(tab.locator("#list .status")).to_have_text(["in work", "differs"])
        expect(tab.locator("#pace")).to_contain_text("of 10:00 done")
    assert any(usual_folder().glob("scratch/*/"))

    with started(ended_by=signal.SIGTERM):
        expect(tab.locator("#list .status")).to_have_text(["not done", "differs"])
        expect(tab.locator("#list .reason")).to_contain_text("when the app stopped")
        assert not any(usual_folder().glob("scratch/*/"))
        page.reload()
        assert download(page, tab.locator("#downloads a")).read_bytes() == result
        page.once("dialog", lambda dialog: dialog.accept())
        press(page, "Clear the list")
        expect(tab.locator("#drop")).to_be_visible()
        page.close()
    assert not any(usual_folder().rglob("*.wav"))
