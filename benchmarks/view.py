"""How soon `klipsniff view` answers on 12 million frames, timed in Chromium from an action until the page is drawn."""

import argparse
import os
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import inputs
from selenium import webdriver

TIMED = """
const done = arguments[arguments.length - 1], began = performance.now(), at = arguments[0];
const pause = () => new Promise((resolve) => setTimeout(resolve));
(async () => { await (%s); do await pause(); while (workUnderWay); await new Promise(requestAnimationFrame); })()
  .then(() => done(performance.now() - began));
"""
ACTIONS = {
    "scroll": "(list.top = at * list.stop, list.load())",
    "select": "list.choose(Math.floor(at * list.stop))",
    "zoom": "timeline.show([at * scene.axis.end, at * scene.axis.end + 10 ** (at * 1000 % 7 - 2)])",
    "filter": "filterBar.apply(`name == queue_step and lead_time < ${300 + at * 200}ms and count > 5`)",
    "scroll, filtered": "(list.top = at * list.stop, list.load())",
}


def chromium() -> Any:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or sys.exit("this needs chromium and chromedriver")
    for flag in ("headless", "window-size=1440,900", *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def run(capture: Path, home: Path, browser: Any) -> None:
    began = time.perf_counter()
    command = [sys.executable, "-m", "klipsniff", "view", str(capture), "--port", "0", "--no-browser"]
    environment = os.environ | {"XDG_CACHE_HOME": str(home)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as server:
        assert server.stdout
        try:
            browser.get(server.stdout.readline().decode())
            for name, condition in (("first rows", "list.held.rows.length"), ("all read", "scene?.progress === null")):
                while not browser.execute_script(f"return {condition}"):
                    time.sleep(0.05 if name == "first rows" else 0.5)
                print(f"  {name:18} {time.perf_counter() - began:6.1f} s", flush=True)
            generator = random.Random(0)
            for name, action in ACTIONS.items():
                took = [browser.execute_async_script(TIMED % action, generator.random()) for _ in range(20)]
                print(f"  {name:18} {statistics.median(took):6.0f} ms, at most {max(took):.0f}", flush=True)
            peak = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{server.pid}/status").read_text())[0]
            print(f"  {'the server':18} {int(peak) * 1024 / 1e6:6.0f} MB")
        finally:
            browser.get("about:blank")
            server.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", nargs="?", type=Path, help="default: the sample print, 100 times over")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, chromium() as browser:
        capture = options.capture or inputs.write(Path(name, "long"), inputs.frames(100))
        for title in ("view, the first time", "view, from the store"):
            print(title)
            run(capture, Path(name), browser)


if __name__ == "__main__":
    main()
