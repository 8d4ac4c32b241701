"""The explorer, in a real Chromium. What the page shows is read from the browser's side."""

import http.client
import re
import signal
import socket
import sys
import urllib.parse

import numpy as np
import pytest
from browsing import pages
from matplotlib.path import Path as Polygon
from numpy.testing import assert_allclose
from playwright.sync_api import expect
from user_models import pair

import lvjax as lv
from lvjax.explorer._sliders import presets_of, sliders_of

NAMED = "Bokeh.documents[0].get_model_by_name"


class Tab:
    def __init__(self, page):
        self.page = page
        self.page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        self.until("starts", "x.length == 1")

    def says(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def until(self, name, condition):
        self.page.wait_for_function(f"(({{x, y}}) => {condition})({NAMED}('{name}').data)")

    def until_line(self, name, a, b, level):
        """Wait until a curve is drawn, and lies on a x + b y = level."""
        on_it = f"Math.abs({a} * x + {b} * y[i] - {level}) < 1e-6"
        self.until(name, f"x.length > 2 && x.every((x, i) => isNaN(x) || {on_it})")

    def verdict(self):
        return self.page.evaluate(f"{NAMED}('verdict').text")

    def points(self, name):
        code = f"['x', 'y'].map(side => Array.from({NAMED}('{name}').data[side]))"
        points = np.array(self.page.evaluate(code), float).T
        return points[np.isfinite(points).all(axis=1)]

    def pixel(self, x, y):
        return self.page.evaluate(f"""() => {{
            const view = Bokeh.index.find_one({NAMED}('plane')), frame = view.frame
            const box = view.el.getBoundingClientRect()
            return [box.x + frame.x_scale.compute({x}), box.y + frame.y_scale.compute({y})]
        }}""")

    def drop(self, x, y):
        count = len(self.points("starts"))
        self.page.mouse.click(*self.pixel(x, y))
        self.until("starts", f"x.length == {count + 1}")

    def press(self, label):
        self.page.get_by_role("button", name=label).click()

    def slider(self, title):
        return self.page.locator(".bk-Slider", has_text=title).get_by_role("slider")

    def slide(self, title, *keys):
        for key in keys:
            self.slider(title).press(key)


@pytest.fixture
def open_tab():
    with pages() as opened:
        yield lambda url: Tab(opened(url))


def serving(model, *start, **options):
    return lv.explore(model, *start, browser=False, block=False, **options)


def test_a_student_meets_the_four_regimes(open_tab, lvjax, compilations):
    with serving(pair(), [10, 10], time=100) as explorer:
        compilations.clear()
        tab = open_tab(explorer.url)
        for preset, words, end in [
            ("species 1 wins", "K₂ = 80 < α₂₁ K₁ = 120", [100, 0]),
            ("species 2 wins", "K₁ = 100 < α₁₂ K₂ = 120", [0, 80]),
            ("coexistence", "They coexist", [600 / 7, 200 / 7]),
            ("founder control", "the start decides", [100, 0]),
        ]:
            tab.press(preset)
            tab.says(words)
            assert_allclose(tab.points("latest")[-1], end, atol=0.01)
        for number, weights, capacity in ((1, [1, 1.5], 100), (2, [1.2, 1], 80)):
            assert_allclose(tab.points(f"nullcline {number}") @ weights, capacity)
            assert_allclose(tab.points(f"capacity {number}")[:, 1], capacity)
        assert_allclose(tab.points("here"), [[1.5, 1.2]])
        assert np.interp(25, *tab.points("separatrix").T) == pytest.approx(50, abs=0.2)

        for start, end, basin in (([21, 50], [0, 80], 2), ([29, 50], [100, 0], 1)):
            tab.drop(*start)
            assert_allclose(tab.points("latest")[[0, -1]], [start, end], atol=0.5)
            assert_allclose(tab.points(f"series {basin}")[-1], [100, max(end)], atol=0.01)
            inside = [Polygon(tab.points(f"basin {i}")).contains_point(start) for i in (1, 2)]
            assert inside == [basin == 1, basin == 2]
        tab.page.mouse.move(*tab.pixel(100, 0))
        tab.says("-0.4, -1")
        tab.page.mouse.click(*tab.pixel(-2, 40))
        tab.says("outside the plane")

        # α₁₂ goes down through K₁ / K₂ = 1.25, and stops on it on the way.
        tab.slide("α₁₂", *["ArrowLeft"] * 25)
        tab.says("on the border between regimes")
        tab.slide("α₁₂", "ArrowLeft")
        tab.says("Species 1 wins from any start")
        assert len(tab.points("starts")) == 3 and not len(tab.points("basin 2"))
        tab.slide("start of 2", "Home")
        tab.until("latest", "y[0] == 0")

        other = open_tab(explorer.url)
        other.says("They coexist")
        other.press("Clear")
        other.until("latest", "x.length == 0")
        assert len(tab.points("starts")) == 3
        assert not compilations

        with tab.page.expect_download() as download:
            tab.press("Download")
        download.value.save_as("saved.toml")
    assert_allclose(lvjax("run saved.toml --json").json["runs"][0]["abundance"], [100, 0])
    assert_allclose(lvjax("analyze saved.toml --json").json["invasion_rates"], [0.008, -0.4])


def test_names_stay_text_and_no_slider_breaks_the_page(open_tab):
    names = ["<b>x</b>", "$$x^2$$ <i>y"]
    with serving(lv.Competition(alpha=1, species=names), ranges={"alpha": (-3, 3)}) as explorer:
        tab = open_tab(explorer.url)
        tab.says("a whole line of equilibria")
        for text in ("nullcline of <b>x</b>", "growth of <b>x</b>", "<b>x</b> wins"):
            tab.says(text)
        assert not tab.page.locator("b, i, mjx-container").count()
        # Each step waits for a drawing that the step before it does not have.
        tab.slide("α₁₂", "Home")
        tab.until_line("nullcline 1", 1, -3, 1)
        assert "K₁ = 1 &gt; α₁₂ K₂ = -3" in tab.verdict()
        tab.slide("α₂₁", "Home")
        tab.until_line("nullcline 2", -3, 1, 1)
        tab.says("A trajectory ends early. unbounded")
        assert sorted(tab.points("equilibria").tolist()) == [[0, 0], [0, 1], [1, 0]]
        # A harvest as great as its growth rate leaves the first species no rest of its own.
        tab.slide("h₁", "End")
        tab.until_line("nullcline 1", 1, -3, 0)
        assert sorted(tab.points("equilibria").tolist()) == [[0, 0], [0, 1]]
        assert "No equilibrium is stable" in tab.verdict()
        tab.slide("r₂", "Home")
        tab.says("No one equilibrium attracts: there is a whole line of them")
        for title in ("K₁", "r₁", "length of a run"):
            tab.slide(title, "Home")
        tab.press("coexistence")
        tab.says("They coexist")
        assert len(tab.points("flow")) > 1000
        for each in tab.page.locator("button, canvas, [role=slider], .bk-Div").all():
            box = each.bounding_box()
            assert not box or (box["x"] + box["width"] <= 1280 and box["y"] + box["height"] <= 720)


def test_a_supply_has_a_slider_and_no_preset_keeps_it():
    model = lv.Competition(alpha=0.5, supply=[0.1, 0])
    sliders = sliders_of(model, model.species, None)
    supply = [i for i, slider in enumerate(sliders) if slider.entry.key[0] == "supply"]
    assert [(sliders[i].symbol, sliders[i].value) for i in supply] == [("s₁", 0.1), ("s₂", 0)]
    assert np.array(presets_of(model, sliders))[:, supply].tolist() == [[0, 0]] * 4


@pytest.mark.usefixtures("interruptible")
def test_the_command_shows_a_limit_cycle(open_tab, launch):
    process = launch("-m lvjax explore holling-tanner --no-browser")
    tab = open_tab(re.search(r"http://127.0.0.1:\d+/", process.stdout.readline())[0])
    tab.says("Its period is 20.29")
    tab.says("no stable rest")
    assert np.ptp(tab.points("limit cycle")[:, 0]) == pytest.approx(0.56414 - 0.1392, abs=0.003)
    # The Hopf point is at 0.2828.
    tab.slide("predator_growth", *["ArrowRight"] * 34)
    tab.says("prey and predator coexist")
    assert not len(tab.points("limit cycle"))
    process.send_signal(signal.SIGINT)
    assert (process.wait(), process.stderr.read()) == (0, "")


def test_other_origins_are_refused_and_a_notebook_gets_the_page():
    with serving(pair(), [10, 10], time=100) as explorer:
        port = urllib.parse.urlparse(explorer.url).port
        assert f'<iframe src="http://127.0.0.1:{port}/"' in explorer._repr_html_()

        def status(path, **headers):
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
            connection.request("GET", path, headers=headers)
            return connection.getresponse().status

        assert status("/") == status("/", Host=f"localhost:{port}") == 200
        assert status("/", Host=f"other.invalid:{port}") == 403
        for path in ("/ws", "/autoload.js"):
            assert status(path, Origin="http://other.invalid") == 403
            assert status(path, Origin=f"http://127.0.0.1:{port - 1}") == 403
    socket.create_server(("127.0.0.1", port)).close()


def test_bad_input(lvjax, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for line, words in [
            (f"--port {taken.getsockname()[1]}", "already in use"),
            ("--port 70000", "at most 65535"),
            ("chaos", "needs two species, but this model has 4"),
            ("patterns", "without space"),
            ("niche", "without space"),
        ]:
            outcome = lvjax(f"explore {line} --no-browser")
            assert (outcome.code, outcome.err.count("\n"), words in outcome.err) == (2, 1, True)
    for options, words in [
        ({"ranges": {"capacty": (1, 2)}}, "Did you mean 'capacity"),
        ({"ranges": {"capacity": (0, 2)}}, "capacity must be positive"),
        ({"ranges": {"alpha": (2, 1)}}, r"must be \(low, high\)"),
        ({"time": 0}, "time must be positive"),
    ]:
        with pytest.raises(lv.InputError, match=words):
            serving(pair(), **options)
    monkeypatch.delitem(sys.modules, "lvjax.explorer._server")
    monkeypatch.setitem(sys.modules, "bokeh.application", None)
    assert "the extra 'explorer'" in lvjax("explore").err


def test_settings_for_other_bokeh_servers_do_not_shut_the_page_out(open_tab, monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "hub.invalid")
    monkeypatch.setenv("BOKEH_RESOURCES", "absolute")
    with serving(pair(), [10, 10], time=100) as explorer:
        assert_allclose(open_tab(explorer.url).points("starts"), [[10, 10]])
        connection = http.client.HTTPConnection(urllib.parse.urlparse(explorer.url).netloc)
        connection.request("GET", "/ws", headers={"Origin": "http://hub.invalid"})
        assert connection.getresponse().status == 403
