"""The explorer in Chromium, its server, and the data inside a report."""

import base64
import contextlib
import json
import re
import subprocess
import zlib

from selenium.common.exceptions import StaleElementReferenceException
from support import COMMAND, klipsniff, until

from klipsniff.store.packing import Recipe, unpack

_DATA = re.compile(r'(?<=<script id="data" type="text/plain">)[^<]*')


def _unpacked(report):
    return zlib.decompress(base64.b64decode(_DATA.search(report)[0])).partition(b"\n")[::2]


def data_of(report):
    text, arrays = _unpacked(report)

    def array(value):
        if not (own := value.get("$array")):
            return value
        start, size = own.pop("offset"), own.pop("size")
        return unpack(Recipe(**own), arrays[start : start + size])

    return json.loads(text, object_hook=array)


def words_of(report):
    """All its text, with that of its data."""
    return _DATA.sub("", report) + _unpacked(report)[0].decode().replace('","', '",\n"')


@contextlib.contextmanager
def serving(*arguments, command=COMMAND):
    """Gives the URL."""
    words = [*command, "view", *map(str, arguments), "--port", "0", "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()
        complaints = server.communicate(timeout=60)[1]
        assert (server.returncode, "Traceback" in complaints) == (0, False), complaints


class Page:
    def __init__(self, browser, command, folder, stack):
        self.browser, self.command, self._folder, self._stack = browser, command, folder, stack

    def open(self, *arguments, size=(1400, 900)):
        self.browser.get("about:blank")
        if self.command == "view":
            url = self._stack.enter_context(serving(*arguments))
            self._stack.callback(self.browser.get, "about:blank")
        else:
            klipsniff("report", *arguments, "-o", path := self._folder / "report.html")
            url = path.as_uri()
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size[0] < 600}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.browser.get_log("performance")
        self.browser.get(url)
        self.settle()

    def settle(self):
        until(lambda: self.value("scene && (scene.isLive || scene.progress === null) && !workUnderWay"))

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def value(self, expression, *arguments):
        return self.browser.execute_script(f"return {expression}", *arguments)

    def ask(self, question, *arguments):
        """Of the back end itself. A refusal gives its place and its reason."""
        call = f"backend.{question}(...arguments).catch((error) => ({{refused: [error.position, error.message]}}))"
        return json.loads(self.value(f"{call}.then(JSON.stringify)", *arguments))

    def click(self, selector, text=None):
        def clicks():
            with contextlib.suppress(StaleElementReferenceException):  # the list draws its rows anew
                found = self.browser.find_elements("css selector", selector)
                next(each for each in found if text is None or text in each.text).click()
                return True

        until(clicks)
        self.settle()

    def type(self, selector, *keys):
        self.find(selector).send_keys(*keys)
        self.settle()

    def filter(self, text):
        self.find("#filter").clear()
        self.type("#filter", text, "\n")

    def back(self):
        before = self.value("JSON.stringify(view)")
        self.browser.back()
        until(lambda: self.value("JSON.stringify(view)") != before)
        self.settle()

    def save(self, label):
        folder = self._folder / f"saved {len(list(self._folder.iterdir()))}"
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)})
        self.click("#save")
        self.click("#menu button", label)
        until(lambda: [*folder.glob("rows.csv"), *folder.glob("cut.log"), *folder.glob("cut.pcapng")])
        return next(folder.iterdir())

    @property
    def span(self):
        return self.value("shownSpan()")

    @property
    def selected(self):
        return self.value("list.selected")

    @property
    def lit_bytes(self):
        return self.value("[...document.querySelectorAll('.byte.lit')].map((each) => each.textContent).join('')")

    def lane(self, title):
        return self.find(f'.lane[data-title^="{title}"]')

    def points(self, title):
        """All that this lane draws now, as times and values."""
        lane = "[...lanes.shown.values()].find((each) => each.heading.title.startsWith(arguments[0]))"
        pairs = ".curves.flatMap(({times, values}) => Array.from(values, (value, at) => [times[at], value]))"
        return [(time, value) for time, value in self.value(lane + pairs, title) if value is not None]

    def touch(self, *moves):
        """Each move is the x of every finger, on the time axis."""
        y = self.value("byId('axis').getBoundingClientRect().top") + 12
        for kind, xs in [("Start", moves[0]), *(("Move", each) for each in moves[1:]), ("End", [])]:
            points = [{"x": x, "y": y, "id": finger} for finger, x in enumerate(xs)]
            self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        self.settle()
