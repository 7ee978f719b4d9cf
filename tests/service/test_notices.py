"""What the service shows in the browser."""

import contextlib
import re
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import can
import pytest
from hosts import CONFIG, LOG, SOUND_LOG, install_printer
from printer_stack import Klippy, Moonraker
from support import analyze, klipsniff, until
from wire import frames_of

from klipsniff.service import notifier
from klipsniff.service.console import Notice, commands_for

REFUSED = (
    "Start printer at Mon Jan  5 10:00:00 2026 (1767607200.0 20.0)\nConfig error\nTraceback (most recent call last):\n"
)


@pytest.fixture
def data(short_folder):
    install_printer(short_folder, "data")
    return short_folder / "data"


@pytest.fixture
def klippy(data):
    with contextlib.closing(Klippy(data)) as klippy:
        yield klippy


@pytest.fixture
def serve(data, monkeypatch):
    """Runs the service for as long as `drive` does. Without `channel`, its interface does not exist."""
    pacers, started = [], threading.Event()
    monkeypatch.setattr("klipsniff.live.watch.stop_on_signals", lambda pacer: (pacers.append(pacer), started.set()))
    monkeypatch.setattr("klipsniff.live.watch.UNWATCHED_INTERVAL", 0.1)
    monkeypatch.setattr("klipsniff.cli.live_parts._LOG_LAG", 0)
    for name, seconds in (("_POLL_SECONDS", 0.05), ("_BROWSER_LOADS", 0), ("_UNTIL_FOUND", 1)):
        monkeypatch.setattr(notifier, name, seconds)

    def run(drive, *arguments, channel="nosuchcan7"):
        started.clear()

        def play():
            started.wait(60)
            try:
                drive()
            finally:
                pacers[-1].stopped = True

        files = "--config", data / "config" / "printer.cfg", "--klippy-log", data / "logs" / "klippy.log"
        with ThreadPoolExecutor(1) as pool:
            driven = pool.submit(play)
            result = klipsniff("service", "run", channel, *files, *arguments)
            driven.result()
        return result

    return run


def stop(klippy, data, log, state="shutdown"):
    (data / "logs" / "klippy.log").write_text(log)
    klippy.state = state


def dialogs(klippy):
    return sum("prompt_show" in each for each in klippy.commands)


@pytest.mark.slow
def test_a_failure_is_shown_once_and_again_for_a_new_browser(data, klippy, serve):
    moonraker = Moonraker(data)

    def drive():
        until(lambda: moonraker.result("/server/info")["klippy_state"] == "ready")
        klippy.is_polled(3)
        assert klippy.commands == []
        stop(klippy, data, LOG)
        until(lambda: any(each.startswith("klipsniff:") for each in moonraker.console()))
        *dialog, line = moonraker.console()
        assert line.startswith("klipsniff: EBBCan stopped with 'Timer too close'. Cause: a slow host.")
        assert any(each.startswith("// action:prompt_text Try first: Stop other programs") for each in dialog)
        assert b"Cause: a slow host" in moonraker.get(re.search("href='(.*?)'", line)[1])
        klippy.is_polled(10)
        assert dialogs(klippy) == 1
        with moonraker.open_browser():
            until(lambda: dialogs(klippy) == 2)
        moonraker.stop()
        moonraker.start()
        klippy.is_polled(3)
        with moonraker.open_browser():
            until(lambda: dialogs(klippy) == 3)

    try:
        assert "waiting for nosuchcan7" in serve(drive).err
    finally:
        moonraker.stop()
    (flight,) = (data / "logs" / "klipsniff-flights").iterdir()
    assert analyze(flight)["verdict"]["cause"] == flight.name.split("_", 2)[2] == "host_stalled"


def test_each_refused_start_gets_a_line_and_its_text_cannot_become_gcode(data, klippy, serve):
    klippy.has_respond = False
    error = "configparser.Error: Option 'a\"\rM112;<img src=x>\x85G28' is not valid in section 'fan'\n"

    def drive():
        for count in (1, 2):
            klippy.is_polled(1)
            (data / "logs" / "klippy.log").write_text((REFUSED + error) * count)
            klippy.restart("error")
            until(lambda count=count: len(klippy.commands) == count)
        klippy.is_polled(10)

    serve(drive)
    assert len(klippy.commands) == 2
    for command in klippy.commands:
        assert re.fullmatch(
            r"""ECHO klipsniff="[^"<>;\r\x85]*that option[^"<>;]*<a href='[\w/.-]+'>[\w ]+</a>\"""", command
        )


@pytest.mark.parametrize("letter", '\n\r\0\x0b\x0c\x1c\x85\u2028";#*\\<>&', ids=ascii)
def test_no_letter_breaks_out_of_the_text(letter):
    text = f"a{letter}M112"
    commands = commands_for(Notice(text, f"flights{letter}/report.html", (text, text)), can_respond=True)
    assert len("\n".join(commands).splitlines()) == len(commands) == 5
    for command in commands:
        assert re.fullmatch(r'RESPOND \S+ MSG="[^";#*\\&\0]*"', command)
        assert not re.search("[<>]", re.sub(r"<a href='[\w/.%]+'>[\w ]+</a>", "", command))


def test_an_older_failure_is_not_passed_off_as_this_one(data, klippy, serve):
    def drive():
        stop(klippy, data, LOG + SOUND_LOG)
        klippy.is_polled(3)

    serve(drive)
    assert (klippy.commands, list((data / "logs" / "klipsniff-flights").iterdir())) == ([], [])


@pytest.mark.parametrize(("errors", "lines"), [(0, 0), (900, 1)], ids=["sound", "with errors"])
@pytest.mark.slow
def test_a_finished_print_gets_a_line_only_if_its_link_had_faults(data, klippy, serve, errors, lines):
    before, last = SOUND_LOG.rstrip("\n").rsplit("\n", 1)

    def drive():
        klippy.print_state = "printing"
        klippy.is_polled(3)
        (data / "logs" / "klippy.log").write_text(f"{before}\n{last.replace('tx_error=0', f'tx_error={errors}')}\n")
        klippy.is_polled(3)
        assert klippy.commands == []
        klippy.print_state = "complete"
        klippy.is_polled(5)

    serve(drive)
    assert ["The print finished, but" in each for each in klippy.commands] == [True] * lines


@pytest.mark.slow
def test_a_restart_of_the_service_repeats_nothing(data, klippy, serve):
    stop(klippy, data, LOG)
    serve(lambda: until(lambda: dialogs(klippy)))
    serve(lambda: klippy.is_polled(5))
    assert (dialogs(klippy), len(list((data / "logs" / "klipsniff-flights").iterdir()))) == (1, 1)


def test_the_flag_turns_it_off(data, klippy, serve):
    stop(klippy, data, LOG)
    serve(lambda: threading.Event().wait(1), "--no-notify")
    assert klippy.queries == 0


@pytest.mark.slow
def test_with_frames_one_failure_gives_one_flight(data, klippy, serve, monkeypatch):
    monkeypatch.setenv("CAN_INTERFACE", "virtual")
    (data / "config" / "printer.cfg").write_text(CONFIG)
    with can.Bus(channel := f"v{uuid.uuid4().hex[:8]}", "virtual", preserve_timestamps=True) as bus:

        def drive():
            klippy.is_polled(2)
            for frame in frames_of("host-stalled"):
                bus.send(can.Message(1000 + frame.time, frame.id, False, data=frame.data))
            # These frames come far faster than a printer's, so the recorder gets the time that it would have had.
            until(lambda: any((data / "logs").glob("klipsniff-flights/*")))
            stop(klippy, data, LOG)
            until(lambda: dialogs(klippy))

        serve(drive, "--after", 0, channel=channel)
    flight, *others = (data / "logs" / "klipsniff-flights").iterdir()
    assert not others, [sorted(each.iterdir()) for each in (flight, *others)]
    assert (flight / "capture.log").exists()
    assert f"{flight.name}/report.html" in klippy.commands[-1]
