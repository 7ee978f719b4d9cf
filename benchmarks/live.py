"""What `klipsniff live` costs at a print's rate and on a saturated bus.

SocketCAN's frames are fed through a Unix socket with kernel timestamps, so this needs no CAN interface, and all of
klipsniff's own reading runs as on a real bus. The cost of the kernel's CAN driver is not part of it.
"""

import argparse
import contextlib
import fcntl
import itertools
import os
import pty
import re
import socket
import struct
import subprocess
import sys
import tempfile
import termios
import threading
import time
from pathlib import Path

import inputs

# `live`, with the socket that python-can would open swapped for ours.
SNIFFER = """
import socket, sys
from klipsniff.live import watch as watching
from klipsniff.cli.main import main
watching._import_python_can_lean()
import can.interfaces.socketcan.socketcan as driver
class Fed(socket.socket):
    def setsockopt(self, level, *rest):
        if level == socket.SOL_SOCKET:
            super().setsockopt(level, *rest)
driver.create_socket = lambda: Fed(fileno=int(sys.argv[1]))
driver.bind_socket = lambda *_: None
sys.exit(main(sys.argv[2:]))
"""
LIVE = ["live", "can0", "--no-cache", "--write", "recording.log"]
VIEWS = {
    "dashboard": LIVE,
    "rows": [*LIVE, "--format", "text"],
    "flight recorder": [*LIVE, "--quiet", "--flight-recorder", "flights"],
    "view, no browser": ["view", "can0", "--no-cache", "--no-browser", "--port", "0"],
}
WARM_UP_SECONDS = 12.0  # `view` expects a browser for the first ten
ROW = re.compile(rb"\n +[\d.]+ +(\d+)  can0 ")


def usage(pid: int) -> tuple[float, float]:
    """CPU seconds so far, and resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGESIZE") / 1e6


def drain(descriptor: int, arrivals: list[tuple[float, bytes]]) -> None:
    with contextlib.suppress(OSError):
        while text := os.read(descriptor, 1 << 16):
            arrivals.append((time.monotonic(), text))


def delays(sent: list[float], arrivals: list[tuple[float, bytes]]) -> str:
    """From sending the frame that completes a row until the row is on the terminal."""
    found = sorted(
        time - sent[int(line) - 1] for time, text in arrivals for line in ROW.findall(text) if int(line) <= len(sent)
    )
    return f"  a row takes {found[len(found) // 2]:.3f} s, at most {found[-1]:.3f} s" if found else ""


def run(view: str, rate: int, seconds: float, folder: Path, checkout: Path | None = None) -> str:
    """`checkout`: of another version, to be run in place of the installed one."""
    feed, fed = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    feed.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 212_992)  # what Linux grants an ordinary user by default
    feed.setblocking(False)
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    recording = folder / "recording.log"
    recording.unlink(missing_ok=True)
    arguments = [str(fed.fileno()), *VIEWS[view]]
    child = subprocess.Popen(
        [sys.executable, "-c", SNIFFER, *arguments],
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
        pass_fds=[fed.fileno()],
        cwd=folder,
        env=os.environ | {"TERM": "xterm"} | ({"PYTHONPATH": str(checkout.absolute())} if checkout else {}),
    )
    arrivals: list[tuple[float, bytes]] = []
    sendings: list[float] = []
    threading.Thread(target=drain, args=[screen, arrivals], daemon=True).start()
    while not (recording.exists() or any(b"token" in text for _, text in arrivals)) and child.poll() is None:
        time.sleep(0.05)
    source, began, sent, samples = inputs.frames(1000), time.monotonic(), 0, []
    marks = [WARM_UP_SECONDS, WARM_UP_SECONDS + seconds / 2, WARM_UP_SECONDS + seconds]
    while marks:
        elapsed = time.monotonic() - began
        for _, can_id, data in itertools.islice(source, min(int(elapsed * rate) - sent, rate // 100)):
            sent += 1
            try:
                feed.send(struct.pack("=IB3x8s", int(can_id, 16), len(data), bytes.fromhex("".join(data))))
            except BlockingIOError:
                continue  # lost, as on a CAN socket that is full
            sendings.append(time.monotonic())
        if elapsed >= marks[0]:
            marks.pop(0)
            samples.append(usage(child.pid))
        time.sleep(0.001)
    time.sleep(0.6)
    child.terminate()
    if child.wait():
        sys.exit(f"live failed: {view}")
    lost = sent - (recording.read_bytes().count(b"\n") if recording.exists() else len(sendings))
    share = (samples[2][0] - samples[0][0]) / seconds
    costs = f"{share:7.1%} {samples[1][1]:9.0f} {samples[2][1]:7.0f} {lost:6}"
    return f"{view:16} {rate:9} {costs}{delays(sendings, arrivals)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="for each measurement")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="also run this version's flight recorder")
    parser.add_argument("--view", choices=VIEWS, action="append", help="default: all")
    options = parser.parse_args()
    print(f"{'live, recording':16} {'frames/s':>9} {'CPU':>7} {'MB, half':>9} {'MB, end':>7} {'lost':>6}")
    with tempfile.TemporaryDirectory() as folder:
        for rate, view in itertools.product((600, 9000), options.view or VIEWS):
            print(run(view, rate, options.seconds, Path(folder)), flush=True)
            if options.beside and view == "flight recorder":
                print(run(view, rate, options.seconds, Path(folder), options.beside), f" {options.beside}", flush=True)


if __name__ == "__main__":
    main()
