"""A real Chromium, for the tests of the explorer and of the site."""

import contextlib
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=15_000)


@contextlib.contextmanager
def pages():
    """Yield a function that opens a URL. No page may raise an error, or ask another host."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    faults = []

    def opened(url):
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda asked: asked.url.startswith(url) or faults.append(asked.url))
        page.goto(url)
        return page

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        yield opened
    assert faults == []
