"""What a source saw, and over what span it would have seen something. Neither says what caused what."""

import math
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto

from klipsniff.diagnosis.knowledge.facts import Fact, Source
from klipsniff.diagnosis.knowledge.findings import OF_DICTIONARIES, FindingType, Severity
from klipsniff.diagnosis.words import at, sentences
from klipsniff.measurements.situation import Situation
from klipsniff.measurements.subjects import Subject
from klipsniff.measurements.timeline import when
from klipsniff.printer.catalogue import KnownError
from klipsniff.protocol.packets import Moment, NodeKey

TIMELESS = Moment(0, math.nan)  # of what has no line and no time


class Ends(Enum):
    """What a symptom put an end to."""

    SESSION = auto()  # the printer stays stopped until a restart
    START = auto()  # likewise, though it never ran
    HOMING = auto()
    COMMAND = auto()  # and any print that it was part of
    CONNECT = auto()
    FLASH = auto()


@dataclass(frozen=True, eq=False)
class Observation:
    fact: Fact
    who: Subject
    start: Moment
    what: str = ""  # completes the fact's title
    detail: str = ""  # further sentences
    _: KW_ONLY
    until: Moment | None = None
    earlier: float = 0.0  # seconds by which it may really have begun before `start`
    later: float = 0.0  # and by which it may have begun, or gone on, after the moments given
    also: tuple[Fact, ...] = ()  # other facts that the same evidence shows
    suspected: bool = False  # the evidence has another reading too
    rated: Severity | None = None  # where it is not the fact's
    ends: Ends | None = None
    leftover: bool = False  # it only shows that a board had stopped, which happened at some other time
    restarted: bool = False  # Klipper was started again after it
    overcome: bool = False  # and what it ended has worked since
    at_the_start: bool = False  # it came before Klipper was ready
    down_until: float = 0  # the line of the log at which Klipper next connected
    times: int = 1  # more, where it stands for like ones just before it
    error: str | None = None  # klippy's own words
    known: KnownError | None = None  # what the catalogue has on them
    fix: tuple[str, ...] = ()  # steps that only this source can word, such as those that name the host's files
    situation: Situation | None = None
    source: Source = Source.CAPTURE

    @property
    def title(self) -> str:
        title = sentences(self.fact.title.format(who=self.who, what=self.what))
        return f"{title} (suspected)" if self.suspected and self.ends is Ends.SESSION else title

    @property
    def headline(self) -> str:
        if self.fact.finding and self.fact.finding.code in OF_DICTIONARIES:
            return f"{self.title}."
        return f"{self.title} {at(self.start)}".rstrip() + "."

    @property
    def text(self) -> str:
        return sentences(self.headline, self.detail)

    @property
    def type(self) -> FindingType:
        assert self.fact.finding
        return self.fact.finding

    @property
    def severity(self) -> Severity:
        usual = self.fact.finding.severity if self.fact.finding else Severity.WARNING
        return next(each for each in (self.rated, self.fact.severity, usual) if each is not None)

    @property
    def has_a_situation(self) -> bool:
        """A node that is found shut down stopped at some other time."""
        return self.ends in (Ends.SESSION, Ends.HOMING) and not self.leftover

    @property
    def key(self) -> NodeKey:
        return self.who.key

    @property
    def end(self) -> Moment:
        return self.until or self.start

    @property
    def span(self) -> tuple[float, float]:
        """The time in which it may have been at work."""
        first, last = sorted((when(self.start), when(self.end)))
        return first - self.earlier, last + self.later

    @property
    def onset(self) -> tuple[float, float]:
        """The time in which it may have begun."""
        return when(self.start) - self.earlier, when(self.start) + self.later


@dataclass(frozen=True)
class Watched:
    """This source would have seen the fact, had it been behind a symptom in this span.

    A wrong one clears a cause falsely. In doubt, write none: the fact is then unknown.
    """

    fact: Fact
    key: NodeKey | None  # None: on every board
    text: str  # what shows that it was absent, if that is worth saying
    start: float = -math.inf
    end: float = math.inf
    source: Source = Source.CAPTURE
