"""Reports in headless Chromium, without a network."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

BROWSER = os.environ.get("MORTORCH_TEST_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    """Not for the session, since playwright keeps an event loop running, which would disturb other tests."""
    if not BROWSER:
        pytest.skip("needs chromium on the PATH, or MORTORCH_TEST_BROWSER")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=QUIET)


@pytest.fixture
def open_report(browser):
    """Gives the page of a report's path, with its charts drawn. Keywords, such as `viewport`, describe the device.

    An error in the browser fails the test.
    """
    faults, contexts = [], []

    def opened(path, **device):
        contexts.append(browser.new_context(offline=True, **device))
        page = contexts[-1].new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.goto(path.as_uri())
        page.wait_for_selector("#undrawn", state="detached", timeout=120_000)
        return page

    yield opened
    for context in contexts:
        context.close()
    assert faults == []
