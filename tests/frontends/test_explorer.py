import hashlib
import re
import subprocess
import sys

import networkx as nx
import psutil
import pytest
from browser import chromium
from selenium.common import StaleElementReferenceException
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import WebDriverWait
from support import ROOT, single

import ecosim as es
from ecosim.frontends.explorer.live import ExplorerState, LiveModel
from ecosim.frontends.scenario import Scenario


@pytest.fixture
def server():
    scenario = ROOT / "scenarios" / "own_agent.py"
    call = [sys.executable, "-m", "ecosim", "explore", scenario, "--port", "0", "--no-browser"]
    with subprocess.Popen(call, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://\S+\d", process.stdout.readline())[0], process.pid
        finally:
            process.kill()


class Visitor:
    def __init__(self, browser):
        self.browser = browser

    def until(self, condition):
        wait = WebDriverWait(self.browser, 60, 0.1, [StaleElementReferenceException])
        return wait.until(lambda _: condition())

    def text(self):
        return self.browser.find_element("tag name", "body").text

    def step(self):
        return int(re.search(r"(?:Step|Time): (\d+)", self.text())[1])

    def pictures(self):
        script = """return Promise.all([...document.querySelectorAll('.ecosim-picture')].map(
            async image => [...new Uint8Array(await (await fetch(image.src)).arrayBuffer())]))"""
        return [
            hashlib.sha256(bytes(each)).digest() for each in self.browser.execute_script(script)
        ]

    def press(self, label):
        path = f"//button[normalize-space()='{label}' and not(@disabled)]"
        self.until(lambda: self.browser.find_element("xpath", path)).click()

    def after(self, label, step):
        """Press a button, and return the pictures once both have changed."""
        before = self.pictures()
        self.press(label)
        self.until(lambda: self.step() == step and not set(before) & set(self.pictures()))
        return self.pictures()


@pytest.mark.slow
def test_in_a_browser(server, tmp_path):
    address, pid = server
    listening = [c.laddr.ip for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"]
    assert listening == ["127.0.0.1"]
    with chromium() as browser:
        visitor = Visitor(browser)
        browser.get(address)
        visitor.until(lambda: len(browser.find_elements("css selector", ".ecosim-picture")) == 2)
        first = visitor.after("Step", 1)
        visitor.after("Reset", 0)
        assert visitor.after("Step", 1) == first
        visitor.after("Reset", 0)
        slider = browser.find_elements("css selector", ".ecosim-slider [role=slider]")[2]
        slider.send_keys(Keys.END)
        visitor.until(lambda: "beverton_holt.factor = 2.6" in visitor.text())
        assert not set(visitor.after("Step", 1)) & set(first)
        visitor.press("▶")
        visitor.until(lambda: visitor.step() > 2)
        visitor.press("❚❚")
        visitor.until(lambda: "▶" in visitor.text())
        browser.save_screenshot(tmp_path / "explorer.png")


def test_sliders_cover_each_number_and_outlast_a_reset():
    bench = ExplorerState(Scenario("beddington", ["rate=1.2"]))
    live = LiveModel(bench, 0)
    assert {each.address: (each.low, each.high) for each in live.sliders} == {
        "parasitism.attack": pytest.approx((0, 0.4)),
        "parasitism.conversion": pytest.approx((0, 2)),
        "ricker.rate": pytest.approx((0, 2.4)),
        "ricker.capacity": pytest.approx((0.1, 29)),
    }
    live.step()
    live.move("parasitism.conversion", 0)
    live.step()
    assert (live.model.series.parasitoid > 0).tolist() == [True, True, False]
    assert LiveModel(bench, 0).model.parameters["parasitism.conversion"] == 0


def test_a_failure_stops_the_play_with_its_message():
    live = LiveModel(ExplorerState(Scenario("logistic", ["initial=2"])), 0)
    live.step()
    assert not live.running and "negative density" in live.message


def test_the_map_of_a_network_follows_the_model():
    def build(rng):
        return single(es.Exponential("n", factor=2), landscape=es.Network(nx.path_graph(3)))

    live = LiveModel(ExplorerState(build), 0)
    before = live.picture("n")
    live.step()
    assert before.startswith(b"\x89PNG") and live.picture("n") != before
