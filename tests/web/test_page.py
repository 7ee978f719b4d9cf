"""The explorer as people use it, in Chromium. Each test runs on `view` and on a report."""

import csv
import gzip
import json
import re

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from support import STALLED, analyze, decode, klipsniff, messages, node, sample, until
from wire import Frame, frames_of, save, shifted

LOG = STALLED[2]
ONLY_SERVED = pytest.mark.parametrize("page", ["view"], indirect=True)


def test_from_the_verdict_to_the_bytes(page):
    page.open(*STALLED)
    whole = page.span
    page.click("h1 a")
    assert page.span[0] < 15.2507 < page.span[1] < page.span[0] + 0.1
    assert page.selected["params"]["static_string_id"] == "Timer too close"
    assert "late" in page.find("#rows .marked .badge").text
    (row,) = decode(*STALLED, "--name", "shutdown", "--node", 5, "--bytes")

    clock = page.browser.find_element("xpath", "//*[@role='treeitem'][span='clock']")
    ActionChains(page.browser).move_to_element(clock).perform()
    assert page.lit_bytes == "82aae9e64a"
    assert page.value("new Set([...document.querySelectorAll('.byte.lit')].map((each) => each.parentNode)).size") == 1
    ActionChains(page.browser).move_to_element(
        page.browser.find_elements("css selector", ".byte[data-at]")[8]
    ).perform()
    assert "static_string_id" in page.find("#tree .lit").text

    ActionChains(page.browser).move_to_element(page.lane("Errors")).perform()
    assert page.value("view.cursor") == pytest.approx(row["time"], abs=1e-6)  # the mouse does not take it away
    page.back()
    assert page.span == whole
    events = [json.loads(entry["message"])["message"] for entry in page.browser.get_log("performance")]
    urls = [event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"]
    assert [url for url in urls if not url.startswith(("file:", "data:", "http://127.0.0.1:"))] == []


@pytest.mark.slow
def test_a_filter_is_completed_corrected_and_kept_in_the_url(page):
    page.open(*STALLED)
    page.type("#filter", "lead_")
    until(lambda: page.find("#suggestions").is_displayed())
    page.type("#filter", Keys.TAB, "< 0 and name == queue_st")
    until(lambda: page.find("#suggestions").text == "queue_step")
    page.type("#filter", Keys.TAB, "\n")
    late = decode(*STALLED, "--where", "lead_time < 0 and name == queue_step")
    assert page.find("#count").text == f"{len(late)} rows"

    page.filter("node == 5 and intervall > 3")
    assert page.find("#mistake mark").text == "intervall"
    assert "interval" in page.find("#mistake span").text
    assert page.find("#count").text == f"{len(late)} rows"

    page.click('.lane[data-title^="Errors"] .close')
    assert page.value("document.activeElement.className") == "tool close"
    page.type("#choose-lanes", Keys.ARROW_DOWN, Keys.ARROW_DOWN)
    page.browser.refresh()
    page.settle()
    assert page.find("#count").text == f"{len(late)} rows"
    assert "Errors" not in page.find("#lanes").text


@pytest.mark.slow
def test_plain_words_are_searched_for(page):
    page.open(*STALLED)
    assert page.value("list.rowAt(Math.ceil(list.top)).time") > 14  # at the cause
    for words, where in {"late": "lead_time < 0", "Timer too": 'static_string_id == "Timer too close"'}.items():
        page.filter(words)
        assert page.value("list.stop") == len(decode(*STALLED, "--where", where))


@pytest.mark.slow
@pytest.mark.parametrize("page", ["report"], indirect=True)
def test_a_link_to_a_time_that_a_report_lacks_selects_nothing(page):
    page.open(*STALLED, "--start", 2, "--end", 4)
    page.click("h1 a")
    assert (page.selected, page.value("view.cursor")) == (None, None)
    assert "does not hold that time" in page.find("#note").text


@pytest.mark.slow
def test_a_field_becomes_a_filter_a_column_and_a_lane(page):
    page.open(*STALLED)
    steps = decode(*STALLED, "--name", "queue_step")
    page.type("#go-to", str(steps[0]["line"]), "\n")
    page.filter("name == queue_step")
    page.click("#rows .row")
    page.click("[role=treeitem]", "count")
    page.click("#menu button", "as a column")
    assert page.find("#selected-row .more").text == str(page.selected["params"]["count"])
    page.click("[role=treeitem]", "count")
    page.click("#menu button", "as a lane")
    assert max(value for _, value in page.points("count")) == max(each["params"]["count"] for each in steps)
    page.click(".lane .taller")
    assert page.find(".lane canvas").rect["height"] == 130
    count = page.selected["params"]["count"]
    page.click("[role=treeitem]", "count")
    page.click("#menu button", "Add this")
    assert page.value("list.stop") == sum(each["params"]["count"] == count for each in steps)


@pytest.mark.slow
def test_all_of_a_print_can_be_reached_and_a_command_leads_to_its_answers(page):
    page.open(capture := sample("long-print"))
    rows = decode(capture)
    page.type("#scroller", Keys.END)
    assert (page.selected["key"], page.selected["line"]) == (len(rows) - 1, rows[-1]["line"])
    page.value("byId('scroller').scrollTop /= 2")
    until(lambda: abs(page.value("list.top") - len(rows) / 2) < 100 and page.value("list.hasRowsInView()"))

    resent = next(each for each in rows if each["retransmit"] and each["time"] > 186)
    page.type("#go-to", f"{resent['time']:.6f}", "\n")
    assert "resent" in page.find("#selected-row").text
    page.click("#links button", "Its first sending")
    first = page.selected
    assert (first["retransmit"], first["params"], first["time"] < resent["time"]) == (False, resent["params"], True)
    page.click("#links button", "Its resend")
    assert page.selected["line"] == resent["line"]
    page.click("#links button", "Its ack")
    assert (page.selected["direction"], page.selected["seq"]) == ("from_node", (resent["seq"] + 1) % 16)

    query = next(each for each in rows[50_000:] if each["name"] == "get_clock")
    page.filter(f"name == get_clock and line == {query['line']}")
    page.click("#rows .row")
    page.click("#links button", "Its reply")
    assert page.selected["name"] == "clock"
    assert page.selected["time"] - page.selected["reply_time"] == pytest.approx(query["time"], abs=2e-6)

    resends = {each["time"] for each in rows if each["retransmit"]}
    for span in ([0, 217], [150, 200], [151, 201], [186.4, 186.6]):
        page.value("timeline.show(arguments[0])", span)
        page.settle()
        dots = {time for time, _ in page.points("Errors")}
        assert dots and dots <= resends


@pytest.mark.slow
def test_swapped_frames_stand_as_they_arrived(page):
    page.open(capture := sample("reordered-by-kernel"))
    page.filter("recovered")
    page.click("#rows .row")
    assert "repaired" in page.find("#selected-row").text
    assert "wrong order" in page.find("#bytes").text
    lines = [int(each) for each in re.findall(r"line (\d+)", page.find("#bytes").text)]
    assert lines == sorted(lines)
    page.click("#links button", "Its frames")
    assert page.selected["data"] == frames_of("reordered-by-kernel")[lines[0] - 1].data.hex()
    assert page.value("list.stop") == analyze(capture)["capture"]["frames"]


@pytest.mark.slow
def test_what_is_shown_is_saved(page):
    page.open(*STALLED)
    page.filter(where := "name == queue_step and node == 5")
    wanted = klipsniff("decode", *STALLED, "--where", where, "--format", "csv").out.splitlines()
    saved = page.save("CSV").read_text().splitlines()
    columns = "line", "name", "params", "retransmit", "object_name"
    assert [[row[name] for name in columns] for row in csv.DictReader(saved)] == [
        [row[name] for name in columns] for row in csv.DictReader(wanted)
    ]
    dictionary = "--dict", STALLED[0].with_name("lab-b.dict")
    for label in ["candump", *["pcapng"] * (page.command == "view")]:
        cut = page.save(label)
        assert messages(decode(cut, *dictionary, "--where", where)) == messages(decode(*STALLED, "--where", where))
        assert analyze(cut)["verdict"]["cause"] is None


@pytest.mark.slow
def test_the_mouse_and_the_keys(page):
    page.open(*STALLED)
    whole, canvas = page.span, page.lane("Errors").find_element("tag name", "canvas")
    ActionChains(page.browser).click_and_hold(canvas).move_by_offset(60, 0).release().perform()
    start, end = dragged = page.span
    assert 8 < start < end < 12
    ActionChains(page.browser).scroll_from_origin(ScrollOrigin(canvas, 0, 0), 0, 60).perform()
    until(lambda: page.value("byId('plots').scrollTop") > 0)
    assert page.span == dragged
    page.type("#plots", Keys.ARROW_RIGHT)
    assert page.span[0] == pytest.approx(start + (end - start) / 4, abs=1e-5)
    page.type("#plots", "0")
    assert page.span == whole
    page.type("#plots", "n")
    assert page.value("view.cursor") == pytest.approx(14.324, abs=0.01)
    assert "_" not in page.find("#marks").text


@pytest.mark.slow
def test_a_phone_in_the_dark(page):
    dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    page.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
    page.open(*STALLED, size=(360, 640))
    assert "Stop other programs" in page.find(".verdict").text
    assert page.value("getComputedStyle(document.body).backgroundColor") == "rgb(22, 24, 27)"
    page.click("h1 a")
    assert page.value("document.documentElement.scrollWidth") == 360
    assert page.find("#axis").is_displayed()
    assert page.find("#selected-row").rect["y"] < 560
    assert page.value(
        "(({scrollHeight, clientHeight}) => scrollHeight < clientHeight + 5)(arguments[0])",
        page.find("#selected-row .what"),
    )
    before = page.span
    page.touch([180, 220], [160, 240], [120, 280])
    start, end = page.span
    assert end - start < (before[1] - before[0]) / 2
    page.touch([250], [220], [150])
    assert page.span[0] > start
    for _ in range(3):  # the swipe, the pinch and the link
        page.back()
    assert page.find(".verdict").is_displayed()


@pytest.mark.slow
def test_a_spike_stays_in_ten_hours(page, tmp_path):
    frames = [*frames_of("long-print"), *shifted(frames_of("long-print"), 300)]
    frames += [*shifted(frames_of("host-stalled"), 30_000), Frame(36_000, 0x3F0, b"\0")]
    page.open(capture := save(tmp_path / "capture", frames))
    boards = [node(analyze(capture), number) for number in (4, 5)]
    for title, pick, key in (("Ack round", max, "round_trip_max"), ("Lead time", min, "lead_time_min")):
        wanted = 1000 * pick(each[key] for each in boards)
        assert pick(value for _, value in page.points(title)) == pytest.approx(wanted, rel=1e-3)
    assert ("This page holds only" in page.find("#story").text) == (page.command == "report")
    page.click("#story a", 'stopped with "Timer')
    assert page.selected["name"] == "shutdown"


@pytest.mark.slow
def test_a_log_goes_by_date_and_its_lanes_have_units(page, tmp_path):
    text = gzip.decompress(LOG.read_bytes()).decode()
    start = re.search(r"Start printer at (.*?) \((\d+)", text)
    later = text.replace(start[1], "Fri Jan  1 10:00:00 2027").replace(f"({start[2]}", "(1798797600")
    (log := tmp_path / "klippy.log").write_text(text + later)
    page.open(log)
    page.click("#choose-lanes")
    page.click("#menu button", "memavail")
    most = max(map(int, re.findall(r"memavail=(\d+)", text)))
    title = page.value("lanes.ids()[0]")
    assert "(MB)" in page.lane(title).text
    assert max(value for _, value in page.points(title)) == pytest.approx(most / 1024)
    page.type("#menu button", Keys.ESCAPE)
    page.click("h1 a")
    assert page.find("#cursor-time").text.startswith("2027-01-01 10:00:1")
    assert "shutdown" in page.selected["text"]
    assert (text + later).splitlines()[page.selected["line"] - 1] == page.selected["text"]


@pytest.mark.slow
def test_a_capture_with_no_timestamps_goes_by_line(page, tmp_path):
    lines = (str(frame).partition(")")[2] for frame in frames_of("host-stalled"))
    (capture := tmp_path / "capture").write_text("\n".join(lines) + "\n")
    page.open(capture)
    page.click("h1 a")
    assert "Timer too close" in page.find("#selected-row").text


@pytest.mark.slow
@ONLY_SERVED
def test_a_live_bus_is_paused_searched_and_followed_again(page):
    page.open("--replay", sample("host-stalled"), "--speed", 1.5)
    until(lambda: page.value("list.stop") > 500)
    assert "stopped" not in page.find("#story").text
    page.click("#pause")
    span, top, count = page.span, page.value("list.top"), page.value("list.stop")
    until(lambda: page.value("list.stop") > count + 200)
    assert (page.span, page.value("list.top")) == (span, top)
    page.type("#scroller", Keys.HOME)
    until(lambda: page.selected)
    assert page.selected["line"] == 1
    page.filter("name == shutdown")
    page.click("#pause")
    shutdowns = decode(*STALLED, "--name", "shutdown")
    until(lambda: page.value("list.stop") == len(shutdowns) and "Timer too close" in page.find("#story").text)


@pytest.mark.slow
def test_a_report_gives_its_verdict_with_scripts_off(browser, tmp_path):
    klipsniff("report", *STALLED, "-o", report := tmp_path / "report.html")
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    browser.get(report.as_uri())
    assert "Cause: a slow host." in browser.find_element("class name", "verdict").text
    assert "bytes_retransmit" in browser.find_element("id", "nodes").text
    assert not browser.find_element("id", "tools").is_displayed()
