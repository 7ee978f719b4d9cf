"""`live` on the kernel's SocketCAN. These tests make a virtual interface of their own, and touch no other."""

import json
import os
import shutil
import signal
import subprocess

import pytest
from support import COMMAND, decode, klipsniff, messages, needs, program
from wire import frames_of, save, since

NAME = f"vsniff{os.getpid() % 100000}"


def ip(*arguments):
    return subprocess.run(["ip", "link", *arguments], capture_output=True).returncode == 0


@pytest.fixture
def vcan():
    needs(shutil.which("ip") and ip("add", NAME, "type", "vcan"), "needs a virtual CAN interface, and root to make one")
    yield
    ip("delete", NAME)


def play(path, frames):
    path.write_text(
        "".join(f"({1 + frame.time:.6f}) {NAME} {frame.id:03X}#{frame.data.hex().upper()}\n" for frame in frames)
    )
    subprocess.run([program("canplayer"), "-I", path], check=True)


def read_until(stream, words):
    lines = []
    while not lines or words not in lines[-1]:
        lines.append(stream.readline())
        assert lines[-1], f"it ended before {words!r}: {lines[-5:]}"
    return lines


def sent_frames():
    return int(
        json.loads(subprocess.check_output(["ip", "-j", "-s", "link", "show", NAME]))[0]["stats64"]["tx"]["packets"]
    )


def test_messages_error_frames_and_an_interface_that_comes_and_goes(vcan, tmp_path):
    frames = since(frames_of("short"), 2, 4.5)
    half = len(frames) // 2
    assert "is down; bring it up" in klipsniff("live", NAME, status=2).err
    assert "there is no CAN interface called nocan9" in klipsniff("live", "nocan9", status=2).err
    ip("set", NAME, "up")
    command = [*COMMAND, "live", NAME, "--format", "jsonl", "--write", tmp_path / "recording"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            read_until(child.stderr, "listening")
            play(tmp_path / "first", frames[:half])
            ip("set", NAME, "down")
            ip("set", NAME, "up")
            play(tmp_path / "second", frames[half:])
            subprocess.run([program("cansend"), NAME, "20000040#0000000000000000"], check=True)
            lines = read_until(child.stdout, "bus-off")
            assert sent_frames() == len(frames) + 1, "it transmitted"
            read_until(child.stderr, "is back")

            ip("delete", NAME)
            read_until(child.stderr, "has vanished")
            ip("add", NAME, "type", "vcan")
            ip("set", NAME, "up")
            with subprocess.Popen([program("cangen"), NAME, "-I", "581", "-g", "100"]) as generator:
                try:
                    read_until(child.stdout, '"id": "581"')
                finally:
                    generator.kill()
        finally:
            child.send_signal(signal.SIGINT)
            child.communicate()
    assert child.returncode == 0
    wanted = messages(decode(save(tmp_path / "capture", frames)))
    assert messages(map(json.loads, lines)) == messages(decode(tmp_path / "recording")) == wanted


def test_frames_that_its_own_socket_drops_are_a_hole_in_the_capture(vcan):
    ip("set", NAME, "up")
    with subprocess.Popen(
        [*COMMAND, "live", NAME, "--quiet"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            read_until(child.stderr, "listening")
            child.send_signal(signal.SIGSTOP)
            subprocess.run([program("cangen"), NAME, "-I", "581", "-g", "0", "-n", "30000"], check=True)
            child.send_signal(signal.SIGCONT)
            # The count comes with the first frame that finds room again.
            with subprocess.Popen([program("cangen"), NAME, "-I", "581", "-g", "100"]) as generator:
                try:
                    assert "info: capture_dropped:" in read_until(child.stderr, "capture_dropped")[-1]
                finally:
                    generator.kill()
        finally:
            child.kill()
