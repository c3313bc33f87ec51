"""A page in headless Chromium that may not reach beyond this computer."""

import re
import shutil
from contextlib import contextmanager

import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# As a pattern, so that the page's own requests need not wait for Python to pass them.
OUTSIDE = re.compile(r"^(?!file:|data:|blob:|https?://127\.0\.0\.1(:\d+)?/)")


@contextmanager
def offline_page(microphone=None):
    """Requests off loopback are blocked, and fail the test when the block ends, as do errors.

    `microphone` is a WAV file, which is read and played to the page each time that it listens.
    """
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("there is no chromium on PATH")
    outside, errors = [], []
    fake = ["--use-fake-device-for-media-stream"]
    fake += [f"--use-file-for-fake-audio-capture={microphone}%noloop"]

    def refuse(route):
        outside.append(route.request.url)
        route.abort()

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=FLAGS + fake * bool(microphone)
        )
        context = browser.new_context(
            viewport={"width": 1366, "height": 768},
            permissions=["clipboard-read", "clipboard-write", "microphone"],
        )
        context.route(OUTSIDE, refuse)
        context.set_default_timeout(90_000)
        playwright.expect.set_options(timeout=90_000)
        context.on("weberror", lambda event: errors.append(str(event.error)))
        yield context.new_page()
        browser.close()
    assert not outside and not errors


def durations(page, selector):
    """The seconds of sound that the browser can decode from each matching element's address."""
    return page.locator(selector).evaluate_all(
        """elements => Promise.all(elements.map(element => new Promise((resolve, reject) => {
            const audio = new Audio(element.src);
            audio.onloadeddata = () => resolve(audio.duration);
            audio.onerror = () => reject(new Error("cannot play " + element.src.slice(0, 80)));
        })))"""
    )
