"""The manual as a site: built strictly, and read in a real Chromium."""

import functools
import html
import http.server
import json
import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from browsing import pages
from guides import GUIDES
from playwright.sync_api import expect
from test_api import public


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=Path(__file__).parent.parent, check=True)
    return folder


# One test, so that the site is built once however the tests are shared out.
def test_the_site(site):
    each_public_name_has_its_docstring(site)
    each_guide_has_a_notebook_with_its_code(site)
    for path in (*site.rglob("*.html"), *site.rglob("*.css")):
        loaded = r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import )["']?(?:https?:)?//\S*"""
        assert re.findall(loaded, path.read_text("utf-8")) == [], path.name

    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=site)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            with pages() as opened:
                a_reader_finds_their_own_words(opened(f"http://127.0.0.1:{server.server_port}/"))
        finally:
            server.shutdown()


def each_public_name_has_its_docstring(site):
    source = "".join(path.read_text("utf-8") for path in site.glob("api/*.html"))
    text = without_markup(html.unescape(re.sub(r"<[^>]*>", "", source)))
    for name, thing in public():
        assert f'id="lvjax.{name}"' in source, name
        for line in thing.__doc__.splitlines():
            # The site sets a heading, an argument's name and a bullet in its own way.
            assert without_markup(re.sub(r"^\s*(\**\w+:( |$)|- )", "", line)) in text, (name, line)


def without_markup(text):
    return re.sub(r"[\s`]|\*\*", "", text)


def each_guide_has_a_notebook_with_its_code(site):
    for guide in GUIDES:
        cells = json.loads((site / "guides" / f"{guide.stem}.ipynb").read_text("utf-8"))["cells"]
        code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        assert code == re.findall(r"^```python\n(.*?)\n```", guide.read_text("utf-8"), re.S | re.M)


def a_reader_finds_their_own_words(page):
    assert page.locator("article img").evaluate("image => image.naturalWidth") > 0
    box, found = page.get_by_placeholder("Search"), page.locator(".md-search-result__list")
    for words, target in [
        ("gLV", "microbes.html"),
        ("microbiome", "guides/microbiome.html"),
        ("carrying capacity", "guides/two-competitors.html"),
        ("fixed point", "analysis.html"),
        ("identifiability", "fitting.html"),
        ("max_arrivals", "api/running.html"),
    ]:
        box.fill("")
        box.press_sequentially(words)
        link = found.locator(f"a[href*='/{target}?h={words.replace(' ', '+').lower()}']").first
        found.evaluate("list => list.closest('.md-search__scrollwrap').scrollTo(0, 1e6)")
        expect(link).to_be_attached()
    link.click()
    expect(page.get_by_role("heading", name="lvjax.assemble").first).to_be_visible()
