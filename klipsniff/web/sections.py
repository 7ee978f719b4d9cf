"""The words of the page: each failure once, with its symptoms under it."""

from typing import NamedTuple

from klipsniff.diagnosis.results.verdicts import Failure, Verdict
from klipsniff.diagnosis.summary import Summary
from klipsniff.output.text import summary_words as wording
from klipsniff.web.scene import link_to

_MOST_STORIES = 40
_MOST_SYMPTOMS = 12


class Line(NamedTuple):
    text: str
    link: str | None = None  # to its place on the timeline


class Story(NamedTuple):
    """A failure or a finding."""

    title: Line
    severity: str
    about: str  # its time, its lines and the like
    paragraphs: list[str]
    reasoning: list[tuple[str, list[Line]]]
    symptoms: list[Line]


class Sections:
    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._remarks = wording.remarks(summary)
        self._links = {id(each): link_to(summary.shown_for(group)) for each, group in summary.on_axis()}
        self._told: set[int] = set()  # the ids of the remarks that already stand under something

    def verdict(self, is_live: bool) -> Story:
        summary = self._summary
        verdict = self._summary.verdict
        if is_live and not verdict.cause:
            words = "klipsniff is listening. It sends nothing. A fault will show here a few seconds after it happens."
            return Story(
                Line("No fault so far" if summary.nodes else "No board has been heard yet"),
                "clear",
                "",
                [words],
                [],
                [],
            )
        severity = summary.findings[0].severity if verdict.cause else "clear"
        title = Line(summary.headline, self._first_link(verdict))
        symptoms = self._symptoms_of(verdict.cause)
        return Story(title, severity, "", wording.lead_in(summary), self._reasoning(verdict), symptoms)

    def failures(self) -> list[Story]:
        """Less the one that the verdict is about; the latest first."""
        stories = []
        for alike in reversed(wording.like_failures(self._summary)[-_MOST_STORIES:]):
            failure = alike[-1]
            about = f"{wording.failure_time(failure, self._summary)} · line {failure.line}"
            if len(alike) > 1:
                about += f" · {len(alike):,} times since {wording.since(alike, self._summary)}"
            title = Line(failure.title, self._first_link(failure))
            if not any(self._summary.verdict.summary.startswith(each.summary) for each in alike):
                text = [f"{failure.summary} {wording.blame(failure.bus_at_fault)}"]
                stories.append(
                    Story(title, "error", about, text, self._reasoning(failure), self._symptoms_of(failure.cause))
                )
            elif len(alike) > 1:
                stories.append(Story(title, "error", about, ["The verdict above is about this."], [], []))
        return stories

    def findings(self) -> list[Story]:
        """Those that were not told yet. Call it last."""
        stories: list[Story] = []
        for remark in self._remarks:
            if id(remark) not in self._told and len(stories) < _MOST_STORIES:
                self._told.add(id(remark))
                finding = remark.finding
                about = finding.severity
                if finding.lines:
                    about += f" · line {', '.join(map(str, finding.lines[:8]))}"
                title = Line(finding.title, self._links.get(id(finding)))
                stories.append(
                    Story(title, finding.severity, about, [remark.text], [], self._symptoms_of(finding.code))
                )
        return stories

    def untold(self) -> int:
        return len(self._remarks) - len(self._told)

    def _symptoms_of(self, cause: str | None) -> list[Line]:
        own = [
            each for each in self._remarks if cause and each.finding.caused_by == cause and id(each) not in self._told
        ]
        self._told.update(map(id, own[:_MOST_SYMPTOMS]))
        return [Line(each.text, self._links.get(id(each.finding))) for each in own[:_MOST_SYMPTOMS]]

    def _first_link(self, result: Verdict | Failure) -> str | None:
        incident = self._summary.places.get(result.seen[0]) if result.seen else None
        return link_to(incident) if incident else None

    def _reasoning(self, result: Verdict | Failure) -> list[tuple[str, list[Line]]]:
        incidents = [self._summary.places.get(each) for each in result.seen]
        links = {text: link_to(each) for text, each in zip(wording.seen_texts(result), incidents, strict=True) if each}
        return [(label, [Line(text, links.get(text)) for text in texts]) for label, texts in wording.reasoning(result)]
