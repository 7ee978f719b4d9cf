"""Keep the last seconds of a bus, and save them when something goes wrong."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator

from klipsniff.decoding.objects import Objects
from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.observe.observations import Ends, Observation
from klipsniff.diagnosis.reason.analyzer import Analyzer
from klipsniff.dictionaries.object_lists import dumped
from klipsniff.live.flight_store import FlightStore
from klipsniff.measurements.timeline import when
from klipsniff.output.interchange.candump import with_outages
from klipsniff.printer.klippy import GIVES_UP_AFTER
from klipsniff.printer.redaction.config import shared_config
from klipsniff.printer.redaction.words import Redactor, own_sentence
from klipsniff.protocol.packets import NO_NODE, Moment, NodeKey
from klipsniff.sources.frames import Frames, Outage
from klipsniff.stored import flight_folder as flight

_MOST_FRAMES = 600_000  # 17 MB
_LONGEST_DELAY = 10.0  # from an incident until it is found
_AFTERMATH = 30.0  # seconds in which a stopped printer's other boards follow suit
_MOST_LISTED = 100
_FRAMES_AT_ONCE = 2000


class FlightRecorder:
    """It decides when a flight is due, and what goes into it. The store does the writing."""

    def __init__(self, store: FlightStore, before: float, after: float, analyzer: Analyzer, objects: Objects) -> None:
        """It saves from `before` seconds ahead of an incident until `after` seconds past its discovery."""
        self._store = store
        self._before = before
        self._after = after
        self._context = analyzer.context
        self._objects = objects
        self._redactor = Redactor.for_this_machine()
        self._ring: deque[Frames] = deque()
        self._frames = 0
        self._incidents: list[Observation] = []
        self._found_at = 0.0
        self._due = math.inf
        self._saved: dict[tuple[str, NodeKey], float] = {}
        self._failure: Observation | None = None  # the last that was saved and that stopped the printer

    @property
    def has_heard_frames(self) -> bool:
        return bool(self._ring)

    @property
    def is_busy(self) -> bool:
        """Whether a flight is on its way."""
        return bool(self._incidents) or self._store.is_busy

    def feed(self, frames: Frames, news: list[Observation]) -> None:
        now = when(self._context.timeline.now)
        if len(frames):
            self._ring.append(frames)
            self._frames += len(frames)
        for incident in news:
            if incident.severity and (self._incidents or self._is_worth_a_flight(incident)):
                self._note(incident, now)
        if now >= self._due:
            self._save()
        # Counted back from the last frame, so that a bus that has gone quiet keeps its last seconds.
        span = self._before + 2 * self._after + GIVES_UP_AFTER + _LONGEST_DELAY
        while self._ring and (self._frames > _MOST_FRAMES or _end(self._ring[-1]) - _end(self._ring[0]) > span):
            self._frames -= len(self._ring.popleft())

    def close(self) -> None:
        if self._incidents:
            self._save()

    def _is_worth_a_flight(self, incident: Observation) -> bool:
        # A fault that keeps coming is saved once for each length of the window.
        since = when(incident.start) - self._saved.get((incident.type.code, incident.key), -math.inf)
        return abs(since) > self._before and not self._follows_from_the_failure(incident)

    def _follows_from_the_failure(self, incident: Observation) -> bool:
        """One failure gets one flight, whatever the other boards do until klippy starts again."""
        if not self._failure:
            return False
        meters = self._context.meters
        if any(line > self._failure.start.line for line in meters.continuity.connect_lines):
            return incident.leftover
        return bool(meters.run_state.stopped) or when(incident.start) - when(self._failure.start) < _AFTERMATH

    def _note(self, incident: Observation, now: float) -> None:
        due = now + self._after
        if incident.fact is facts.SILENT and self._after:  # klippy has yet to give it up, and to stop the others
            due = max(due, when(incident.start) + GIVES_UP_AFTER + self._after)
        if not self._incidents:
            self._due = due
            self._found_at = time.monotonic()
        elif incident.ends and not any(each.ends for each in self._incidents):
            self._due = max(self._due, due)
        self._incidents = [*self._incidents, incident][:_MOST_LISTED]

    def _save(self) -> None:
        incidents = self._incidents
        self._saved |= {(incident.type.code, incident.key): when(incident.start) for incident in incidents}
        self._failure = next(filter(self._has_stopped_the_printer, incidents), self._failure)
        start = min(when(incident.start) for incident in incidents) - self._before
        recent = [frames for frames in self._ring if _end(frames) >= start] or list(self._ring)
        if recent and (wanted := ~(recent[0].time < start)).any():
            recent[0] = recent[0].take(wanted)
        files: dict[str, Iterable[bytes]] = {name: [content] for name, content in self._knowledge(start)}
        files[flight.CAPTURE] = self._capture_text(recent, list(self._context.meters.origin.outages))
        files[flight.FINDINGS] = [flight.findings_text([self._record(each) for each in incidents])]
        self._store.save(incidents[0].type.code, files, self._found_at)
        self._incidents = []
        self._due = math.inf

    def _has_stopped_the_printer(self, incident: Observation) -> bool:
        """A board that fell silent may have come back in time."""
        if incident.fact is facts.SILENT:
            return self._context.presence.nodes[incident.key].is_silent
        return incident.ends is Ends.SESSION

    def _knowledge(self, start: float) -> Iterator[tuple[str, bytes]]:
        """The files that are needed to read frames from this time on."""
        for key, choice in self._context.meters.choices.items():
            if choice.dictionary.json:
                yield flight.node_file(key.node, flight.DICTIONARY), choice.dictionary.json
        for key, commands in self._objects.commands.items():
            # After a connect they may be of another config than the first saved frames are.
            if commands and not self._context.connects[key].touch_times(start, math.inf):
                yield flight.node_file(key.node, flight.OBJECTS), dumped(commands)
        config = self._context.meters.identities.printer.config
        if config.files and not config.in_doubt:
            yield flight.CONFIG, "".join(f"{line}\n" for line in shared_config(config, self._redactor)).encode()

    def _record(self, incident: Observation) -> dict[str, object]:
        timestamp = (self._context.meters.origin.start or 0) + incident.start.time
        return {
            "code": incident.type.code,
            "severity": str(incident.severity),
            "node": None if incident.key.node == NO_NODE else incident.key.node,
            "timestamp": None if math.isnan(timestamp) else round(timestamp, 6),
            "summary": self._redactor.anonymous(own_sentence(incident.text)),
        }

    def _capture_text(self, recent: list[Frames], outages: list[Outage]) -> Iterator[bytes]:
        """It is made bit by bit, as the store writes it."""
        parts = [
            each.take(slice(at, at + _FRAMES_AT_ONCE)) for each in recent for at in range(0, len(each), _FRAMES_AT_ONCE)
        ]
        outages = [each for each in outages if parts and each.line >= parts[0].line[0]]
        for part in parts:
            own = [each for each in outages if each.line <= part.line[-1] + (part is parts[-1])]
            outages = outages[len(own) :]
            yield with_outages(part, self._context.meters.origin, own)


def _end(frames: Frames) -> float:
    return when(Moment(int(frames.line[-1]), float(frames.time[-1])))
