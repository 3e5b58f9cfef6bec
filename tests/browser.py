"""Chromium, which may reach nothing but loopback and must log no error."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support import needs

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@contextmanager
def browser_page():
    needs("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.errors, page.requests_made = [], []
        page.on("console", lambda said: said.type == "error" and page.errors.append(said.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.requests_made.append(request.url))
        expect.set_options(timeout=20_000)
        yield page
        browser.close()
    assert page.errors == []
    near = ("http://127.0.0.1:", "file:", "data:", "blob:")
    assert [url for url in page.requests_made if not url.startswith(near)] == []
