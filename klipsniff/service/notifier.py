"""Watch klippy, and tell its user why it stopped, or that a finished print had faults on its link."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

from klipsniff.errors import Warn, cause_of
from klipsniff.live.flight_recorder import FlightRecorder
from klipsniff.live.flight_store import Flight, FlightStore
from klipsniff.service.console import Notice, commands_for
from klipsniff.service.sockets import Browsers, Klippy, KlippyStatus
from klipsniff.stored import flight_folder

_POLL_SECONDS = 1.0
_POLLS_IN_A_PRINT = 3  # only one in so many is made, to leave klippy alone
_UNTIL_FOUND = 6.0  # seconds from a failure until the recorder has seen it
_FLIGHT_LEADS = 120.0  # at most, before klippy stops: it calls an absent board for 90 s
_LONGEST_WAIT = 900.0  # for a flight
_BROWSER_LOADS = 3.0

Result = TypeVar("Result")


class _Closed(Exception):
    pass


class Notifier:
    """It has a thread of its own. It sends nothing but the commands of console.py, and none during a print."""

    def __init__(
        self, comms: Path, logs: Path | None, store: FlightStore, recorder: FlightRecorder, warn: Warn
    ) -> None:
        """`comms` holds the sockets. `logs` is the folder that Moonraker serves under that name."""
        self._klippy = Klippy(comms)
        self._browsers = Browsers(comms)
        self._logs = logs
        self._store = store
        self._recorder = recorder
        self._warn = warn
        self._closed = threading.Event()
        self._run = 0
        self._run_began = 0.0
        self._print_began: float | None = None
        self._explained_run = 0
        self._has_seen_it_run = False
        self._failure: Notice | None = None  # of that run
        self._unsent: Notice | None = None
        threading.Thread(target=self._watch, daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _watch(self) -> None:
        while not self._closed.is_set():
            try:
                self._sleep(_POLL_SECONDS * (_POLLS_IN_A_PRINT if self._print_began else 1))
                if status := self._klippy.status():
                    self._follow(status)
                    self._send()
            except _Closed:
                return
            except Exception as error:  # the recording must go on
                self._warn(f"cannot show the verdict in the browser ({type(error).__name__}: {cause_of(error)})")
                self._closed.wait(60)

    def _follow(self, status: KlippyStatus) -> None:
        self._has_seen_it_run |= not status.has_stopped or status.run > 1
        if status.run != self._run:
            self._run = status.run
            self._run_began = time.monotonic()
            self._print_began = None
            self._browsers.close()
        if status.has_stopped and status.run != self._explained_run:
            self._explained_run = status.run
            self._print_began = None
            self._failure = None
            if earlier := self._flight_of_an_earlier_service():
                self._failure = self._notice_of(earlier)  # it was shown then
            elif flight := self._flight_of_the_failure():
                self._unsent = self._failure = self._notice_of(flight)
            self._browsers.has_one_arrived()  # those that are there now get the first one
        elif status.has_stopped:
            if self._failure and self._browsers.has_one_arrived():
                self._sleep(_BROWSER_LOADS)
                self._browsers.has_one_arrived()
                self._unsent = self._failure
        elif status.is_in_a_print:
            self._print_began = self._print_began or time.monotonic()
            self._unsent = None  # old news by the time that the print ends
        elif self._print_began:
            began = self._print_began
            self._print_began = None
            if status.print_state == "complete":
                self._unsent = self._notice_of_print(began)

    def _send(self) -> None:
        # The status is asked for again, since making a notice takes its time.
        status = self._klippy.status() if self._unsent else None
        if not (self._unsent and status and status.may_be_spoken_to):
            return
        notice = self._unsent
        self._unsent = None
        if status.run != self._explained_run:
            if status.has_stopped:  # again, which gets a notice of its own
                return
            notice = notice._replace(dialog=())  # the owner has restarted the printer, and needs no dialog in the way
        if not self._klippy.run_commands(commands_for(notice, self._klippy.can_respond())):
            self._warn("Klipper did not take the verdict for its console")

    def _flight_of_an_earlier_service(self) -> Flight | None:
        """The service may have been restarted while the printer stood stopped."""
        if self._has_seen_it_run:
            return None
        flight = self._result(self._store.newest_since(self._klippy.run_began))
        return flight if flight and flight.verdict.get("has_failure") else None

    def _flight_of_the_failure(self) -> Flight | None:
        stopped_at = time.time()
        earliest = max(self._run_began - _POLL_SECONDS, time.monotonic() - _FLIGHT_LEADS)
        flights = [each for each in self._flights_since(earliest) if each.verdict.get("has_failure")]
        flight = flights[-1] if flights else None
        if self._logs and not (flight and flight.verdict["has_stop"]):
            flight = self._result(self._store.save_log(stopped_at)) or flight
        return flight

    def _notice_of(self, flight: Flight) -> Notice:
        title, sentences, step = (flight.verdict[key] for key in ("title", "sentences", "first_step"))
        report = self._report_of(flight)
        paragraphs = [*sentences, f"Try first: {step}"] if step else sentences
        where = "The console has a link to the whole report." if report else f"The whole report is in {flight.folder}."
        return Notice(
            f"{title}. {sentences[0]}", report, ("klipsniff: why the printer stopped", f"{title}.", *paragraphs, where)
        )

    def _notice_of_print(self, began: float) -> Notice | None:
        flights = [
            each
            for each in self._flights_since(began)
            if each.verdict.get("cause") and each.verdict["bus_at_fault"] is not False
        ]
        titles = [each.verdict["title"] for each in flights]
        if self._logs and not titles:
            titles = self._result(self._store.faults_of_the_print()).get("titles", [])
        if not titles:
            return None
        line = f"The print finished, but the link to a board had a fault: {titles[0]}."
        if not flights:
            return Notice(f"{line} Run 'klipsniff doctor' to see more.", None)
        return Notice(line, self._report_of(flights[0]))

    def _flights_since(self, earliest: float) -> list[Flight]:
        """It waits for any that is on its way."""
        if self._recorder.has_heard_frames:
            self._sleep(_UNTIL_FOUND)
        self._wait_until(lambda: not self._recorder.is_busy)
        return [each for each in list(self._store.flights) if each.found_at >= earliest]

    def _report_of(self, flight: Flight) -> str | None:
        report = (flight.folder / flight_folder.REPORT).absolute()
        if self._logs and report.is_relative_to(self._logs) and report.exists():
            return report.relative_to(self._logs).as_posix()
        return None

    def _result(self, job: Future[Result]) -> Result:
        self._wait_until(job.done)
        return job.result()

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _LONGEST_WAIT
        while not condition() and time.monotonic() < deadline:
            self._sleep(_POLL_SECONDS / 4)

    def _sleep(self, seconds: float) -> None:
        if self._closed.wait(seconds):
            raise _Closed
