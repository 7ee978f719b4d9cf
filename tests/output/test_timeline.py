"""The report's timeline, in Chromium."""

import gzip
import hashlib
import json
import re

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait
from support import CAPTURES, decode, klipsniff, node, sample
from support import analyze as analysis
from wire import Frame, frames_of, save, shifted

from klipsniff.output.report.page import chart_library

LOG = CAPTURES / "host-stalled.klippy.log.gz"
STALLED = sample("host-stalled"), "--klippy-log", LOG


class Page:
    def __init__(self, browser, path):
        self.browser, self._path = browser, path

    def open(self, *arguments, size=(1400, 900), fragment=""):
        klipsniff("report", *arguments, "-o", self._path)
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size[0] < 600}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.browser.get("about:blank")
        self.browser.get_log("performance")
        self.browser.get(self._path.as_uri() + fragment)

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def value(self, expression):
        return self.browser.execute_script(f"return {expression}")

    def wait_for(self, condition):
        WebDriverWait(self.browser, 20, 0.05).until(lambda _: condition())

    def follow(self, link):
        before = self.span
        link.click()
        self.wait_for(lambda: self.span != before)

    @property
    def span(self):
        return self.value("[view.start, view.end]")

    @property
    def rows(self):
        return self.value("[...byId('rows').rows].map(row => [...row.cells].map(cell => cell.textContent))")

    def lane(self, title):
        return self.find(f'.lane[data-title^="{title}"]')

    def drawn(self, title):
        """All values that this lane draws now."""
        return self.value(
            f"lanes.all.find(lane => lane.title.startsWith('{title}')).drawn.flat().filter(Number.isFinite)"
        )

    def touch(self, *moves):
        """Each move is the x of every finger, on the first lane."""
        self.value("byId('lanes').scrollIntoView({block: 'start'}), scrollBy(0, -150)")
        y = self.value("document.querySelector('#lanes canvas').getBoundingClientRect().top") + 30
        for kind, xs in [("Start", moves[0]), *(("Move", each) for each in moves[1:]), ("End", [])]:
            points = [{"x": x, "y": y, "id": finger} for finger, x in enumerate(xs)]
            self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})


@pytest.fixture
def page(browser, tmp_path):
    yield Page(browser, tmp_path / "report.html")
    assert browser.get_log("browser") == []


def test_the_chart_library_is_the_one_that_its_author_released():
    digest = hashlib.sha256(chart_library("uplot.iife.min.js").encode()).hexdigest()
    assert digest == "2d27e8ad3d228164525ce213f9dc716f39b4e3aee0cc773fb3491c96cf4921a2"  # uplot 1.6.31 on npm


def test_a_click_on_a_finding_shows_its_frames_and_its_rows(page):
    page.open(*STALLED)
    assert not page.find("#wire").is_displayed()
    page.follow(page.find('.mark[title="mcu_shutdown, EBBCan"]'))
    start, end = page.span
    assert start < 15.2507 < end < start + 0.1
    wanted = decode(*STALLED, "--start", start, "--end", end)
    assert [int(line) for _, line, *_ in page.rows] == [row["line"] for row in wanted]
    assert 'static_string_id="Timer too close"' in page.find("tr.at-cursor").text
    assert page.find("#wire").is_displayed()
    assert "-421.2" in page.lane("Lead time").text

    page.find("#rows tr:last-child").click()
    assert page.find("#cursor-time").text == f"{wanted[-1]['time']:.6f} s"
    page.wait_for(lambda: f"cursor={wanted[-1]['time']:.6f}" in page.browser.current_url)
    page.browser.refresh()
    assert page.span == pytest.approx([start, end], abs=1e-6)

    page.follow(page.browser.find_element("partial link text", "Klipper paused"))
    assert page.span[0] < 14.324 < 15.25 < page.span[1] < page.span[0] + 2
    page.find("#search").send_keys("from node 5 SHUTDOWN clock=")
    assert len(page.rows) == 1
    events = [json.loads(entry["message"])["message"] for entry in page.browser.get_log("performance")]
    urls = [event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"]
    assert {url.partition(":")[0] for url in urls} <= {"file", "data"}


@pytest.mark.slow
def test_the_mouse_and_the_keys(page):
    page.open(*STALLED)
    whole, canvas = page.span, page.find("#lanes canvas")
    ActionChains(page.browser).click_and_hold(canvas).move_by_offset(60, 0).release().perform()
    dragged = page.span
    assert 8 < dragged[0] < dragged[1] < 12
    ActionChains(page.browser).scroll_from_origin(ScrollOrigin(canvas, 0, 0), 0, -200).perform()
    page.wait_for(lambda: page.span != dragged)
    start, end = page.span
    assert end - start == pytest.approx((dragged[1] - dragged[0]) / 2)
    page.find("#stack").send_keys(Keys.ARROW_RIGHT)
    assert page.span[0] == pytest.approx(start + (end - start) / 4)
    page.find("#stack").send_keys("0")
    assert page.span == pytest.approx(whole)

    assert max(page.drawn("Temperatures")) > 100
    page.lane("Temperatures").find_element("xpath", ".//button[contains(., 'extruder')]").click()
    assert max(page.drawn("Temperatures")) < 40


@pytest.mark.slow
def test_a_phone_in_the_dark(page):
    page.browser.execute_cdp_cmd(
        "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    )
    page.open(*STALLED, size=(360, 560))
    assert page.value("document.documentElement.scrollWidth") == 360
    assert page.find(".verdict").rect["height"] < 560
    assert "Stop other programs" in page.find(".verdict").text
    assert page.value("getComputedStyle(document.body).backgroundColor") == "rgb(22, 24, 27)"
    whole = page.span
    page.touch([180, 220], [160, 240], [120, 280])
    start, end = page.span
    assert end - start < (whole[1] - whole[0]) / 2
    page.touch([250], [220], [150])
    assert page.span[0] > start


@pytest.mark.slow
def test_a_spike_stays_in_ten_hours(page, tmp_path):
    frames = [*frames_of("long-print"), *shifted(frames_of("host-stalled"), 30_000), Frame(36_000, 0x3F0, b"\0")]
    page.open(capture := save(tmp_path / "capture", frames))
    boards = [node(analysis(capture), number) for number in (4, 5)]
    assert max(page.drawn("Ack round")) == pytest.approx(
        1000 * max(each["round_trip_max"] for each in boards), rel=1e-3
    )
    assert min(page.drawn("Lead time")) == pytest.approx(1000 * min(each["lead_time_min"] for each in boards), rel=1e-3)
    assert "This page holds only" in page.find("#messages").text
    page.follow(page.find('.mark[title="mcu_shutdown, node 5"]'))
    assert "Timer too close" in page.find("tr.at-cursor").text


@pytest.mark.slow
def test_a_log_goes_by_date_across_its_runs_and_any_field_is_a_lane(page, tmp_path):
    text = gzip.decompress(LOG.read_bytes()).decode()
    start = re.search(r"Start printer at (.*?) \((\d+)", text)
    later = text.replace(start[1], "Fri Jan  1 10:00:00 2027").replace(f"({start[2]}", "(1798797600")
    (log := tmp_path / "klippy.log").write_text(text + later)
    page.open(log)
    assert len(page.browser.find_elements("css selector", "#stops div")) == 2
    Select(page.find("#add-lane")).select_by_visible_text("mcu_awake")
    assert max(page.drawn("mcu_awake")) == pytest.approx(max(map(float, re.findall(r"mcu_awake=(\S+)", text))))
    page.follow(page.find("h1 a"))
    assert page.find("#cursor-time").text.startswith("2027-01-01 10:00:1")
    assert any("Timer too close" in row[-1] for row in page.rows)


@pytest.mark.slow
def test_a_capture_with_no_timestamps_goes_by_line(page, tmp_path):
    lines = (str(frame).partition(")")[2] for frame in frames_of("host-stalled"))
    (capture := tmp_path / "capture").write_text("\n".join(lines) + "\n")
    page.open(capture)
    page.follow(page.find("h1 a"))
    assert "Timer too close" in page.find("tr.at-cursor").text


@pytest.mark.slow
def test_with_scripts_off(page):
    page.browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    page.open(*STALLED)
    assert "Cause: a slow host." in page.find(".verdict").text
    assert "Timer too close" in page.find("#rows").text
    assert "bytes_retransmit" in page.find("#nodes").text
    assert not page.find("#tools").is_displayed()
