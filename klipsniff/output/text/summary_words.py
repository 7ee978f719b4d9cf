"""An analysis in short words, shared by the terminal, the report and the Markdown summary."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from klipsniff.diagnosis.knowledge.findings import OF_DICTIONARIES
from klipsniff.diagnosis.results.records import NodeRecord, Record
from klipsniff.diagnosis.results.verdicts import Failure, Finding, Verdict
from klipsniff.diagnosis.summary import Summary
from klipsniff.diagnosis.words import NO_CAN, bit_rate, duration, listed, plural, sentences
from klipsniff.vocabulary import INFERRED

if TYPE_CHECKING:
    from klipsniff.store.chunk import Party


TRY_FIRST = "Try first"

_NUMBER = re.compile(r"\b[\d.]+")
BITRATE_SOURCES = {
    "option": "from --bitrate",
    "dictionary": "as the firmware states",
    "default": "assumed; see --bitrate",
}


def span(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return duration(seconds) if seconds >= 0 else f"-{duration(-seconds)}"


def board_label(node: int | None, name: str | None) -> str:
    """As the verdict calls it."""
    return name or ("" if node is None else f"board {node}")


def node_heading(node: NodeRecord, among_buses: bool, with_id: bool = True) -> str:
    if node.link == "serial":
        return f"{node.name} (not CAN)"
    among_buses &= bool(node.bus)
    heading = board_label(node.node, node.name)
    if with_id and node.name and node.node is not None:
        heading += f" (board {node.node})"
    return f"{heading} on {node.bus}" if among_buses else heading


def blame(bus_at_fault: bool | None) -> str:
    return {
        True: "The CAN bus is to blame. That includes its adapter and the adapter's Linux driver.",
        False: "The CAN bus is not to blame.",
        None: "It is not clear if the CAN bus is to blame.",
    }[bus_at_fault]


def lead_in(summary: Summary) -> list[str]:
    """What stands between the verdict's headline and its reasoning."""
    verdict = summary.verdict
    if not verdict.cause:
        return [verdict.summary, verdict.advice]
    side = blame(verdict.bus_at_fault) if summary.may_use_can else NO_CAN
    return [verdict.summary.removeprefix(summary.headline).strip(), side]


def seen_texts(result: Verdict | Failure) -> list[str]:
    """The first begins with the headline. That stands above it, so it is cut off, which may leave nothing."""
    texts = [each.text for each in result.seen]
    if texts:
        texts[0] = texts[0].removeprefix(result.title).partition(". ")[2]
    return texts


def reasoning(result: Verdict | Failure) -> list[tuple[str, list[str]]]:
    """Under their labels: the evidence, the other causes, and what to do."""
    parts = {
        "Seen": list(filter(None, seen_texts(result))),
        "Ruled out": [each.text for each in result.ruled_out],
        "Possible": [each.text for each in result.possible],
        TRY_FIRST: result.steps,
        "To be sure": [result.next_test] if result.next_test else [],
    }
    return [(label, texts) for label, texts in parts.items() if texts]


def _is_logged(failure: Failure) -> bool:
    """As against one whose place is in a capture."""
    return bool(failure.date) and failure.line == failure.log_line


def failure_time(failure: Failure, summary: Summary) -> str:
    if _is_logged(failure):
        return str(failure.date)[:16].replace("T", " ")
    return f"line {failure.line}" if failure.time is None or summary.is_of_log else f"{failure.time:.3f} s"


def like_failures(summary: Summary) -> list[list[Failure]]:
    """Those that are alike, together, by the last of each; none where the verdict has said it all."""
    if len(summary.failures) == 1 and summary.verdict.summary.startswith(summary.failures[0].summary):
        return []
    alike: dict[tuple[object, ...], list[Failure]] = {}
    for each in summary.failures:
        key = each.cause, each.name or each.node, each.bus_at_fault, _NUMBER.sub("", each.title), *each.steps[:1]
        alike[key] = [*alike.pop(key, []), each]
    return list(alike.values())


def since(alike: list[Failure], summary: Summary) -> str:
    """When the first of these was. A host with no network can set its clock back, and then only the line tells."""
    first = alike[0]
    is_in_order = not _is_logged(first) or str(first.date) <= str(alike[-1].date)
    return failure_time(first, summary) if is_in_order else f"line {first.line}"


def _first_steps(steps: list[str]) -> list[str]:
    """Up to the first that is for everybody."""
    count = next((count for count, step in enumerate(steps, 1) if not step.startswith("If ")), len(steps))
    return steps[:count]


def failure_rows(summary: Summary) -> list[list[str]]:
    """When, the cause, the bus's part and what happened."""
    bus = {True: "the bus", False: "not the bus", None: "not clear"}
    rows = []
    for own in like_failures(summary):
        last = own[-1]
        if summary.verdict.summary.startswith(last.summary):
            more = ["See above."]
        else:
            more = [*seen_texts(last)[:1], *_first_steps(last.steps)]
        what = sentences(f"{last.title} (line {last.line}).", *more)
        if (count := sum(each.count for each in own)) > 1:
            what = f"{count:,} times since {since(own, summary)}: {what}"
        rows.append([failure_time(last, summary), last.cause, bus[last.bus_at_fault], what])
    return rows


class Remark(NamedTuple):
    """A finding that the verdict leaves something to add to, with the same on other nodes."""

    finding: Finding
    likewise: list[str]  # the other boards
    is_symptom: bool  # of the remark or the verdict above it

    @property
    def text(self) -> str:
        text = (
            f"{self.finding.summary} This also happened on {listed(self.likewise)}."
            if self.likewise
            else self.finding.summary
        )
        advised = self.finding.code in OF_DICTIONARIES or (self.finding.severity != "info" and not self.is_symptom)
        return f"{text} {self.finding.advice}" if advised else text


def remarks(summary: Summary) -> list[Remark]:
    """The symptoms of the verdict's cause come first, and then each other finding with its own."""
    alike: dict[tuple[object, ...], list[tuple[Finding, str]]] = {}
    for each, group in zip(summary.findings, summary.groups, strict=True):
        if group not in summary.covered:
            alike.setdefault((each.severity, each.caused_by, group.worst.fact), []).append((each, str(group.worst.who)))
    shown = {first.code for (first, _), *_ in alike.values() if not first.caused_by}
    ranks = {code: rank for rank, code in enumerate(dict.fromkeys(each.code for each in summary.findings))}
    found = [
        Remark(
            first,
            [who for _, who in others],
            bool(first.caused_by) and first.caused_by in (summary.verdict.cause, *shown),
        )
        for (first, _), *others in alike.values()
    ]

    def place(each: Remark) -> tuple[bool, int, bool]:
        code = each.finding.caused_by if each.is_symptom else each.finding.code
        return not (each.is_symptom and code == summary.verdict.cause), ranks.get(code or "", 0), each.is_symptom

    return sorted(found, key=place)


def check_rows(summary: Summary) -> list[list[str]]:
    rows = []
    for check in summary.checks or ():
        advice = check["advice"] not in summary.verdict.advice and check["advice"]
        rows.append([check["status"], check["name"], f"{check['summary']} {advice}" if advice else check["summary"]])
    return rows


def _pair(first: int | None, second: int | None) -> str:
    return "-" if first is None or second is None else f"{first:,} / {second:,}"


def _counter(since_connect: int | None, total: int | None) -> str:
    if total is None:
        return "-"
    return f"{total:,}" if total == since_connect else f"{since_connect:,} ({total:,} in all)"


def _errors(node: NodeRecord) -> str:
    status = node.canbus_status or {}
    counts = [status.get(name) for name in ("rx_error", "tx_error")]
    return " / ".join(f"{count or 0:,}" for count in counts) if any(counts) else "-"


def _clock(node: NodeRecord) -> str:
    if not node.clock_freq:
        return "-"
    drift = "" if node.clock_drift_ppm is None else f", {node.clock_drift_ppm + 0.0:+.1f} ppm"
    return f"{node.clock_freq / 1e6:g} MHz{drift}"


def _round_trip(node: NodeRecord) -> str:
    values = [each for each in (node.round_trip_median, node.round_trip_p99, node.round_trip_max) if each is not None]
    unit = " ms, without resent blocks" if node.resent_blocks else " ms"  # which sending an ack answers is not known
    return " / ".join(f"{value * 1000:.1f}" for value in values) + unit if values else "-"


NODE_FACTS: dict[str, Callable[[NodeRecord], str]] = {
    "uuid": lambda node: node.uuid or "-",
    "firmware": lambda node: " ".join(filter(None, (node.version, node.mcu, "bridge" if node.bridge else None))) or "-",
    "clock": _clock,
    "frames to / from": lambda node: _pair(node.to_node.frames, node.from_node.frames),
    "ack median / p99 / max": _round_trip,
    "bytes_retransmit": lambda node: _counter(node.bytes_retransmit, node.bytes_retransmit_total),
    "bytes_invalid": lambda node: _counter(node.bytes_invalid, node.bytes_invalid_total),
    "rx_error / tx_error": _errors,
    "least lead time": lambda node: span(node.lead_time_min),
    "least homing margin": lambda node: span(node.homing_margin_min),
    "connects / restarts": lambda node: _pair(node.connects, node.restarts),
}


def node_table(summary: Summary) -> tuple[list[str], list[list[str]]]:
    """A heading for each node, and a row for each fact that any node has."""
    nodes = list(summary.nodes.values())
    several = len(summary.buses) > 1
    headings = [node_heading(node, several) for node in nodes]
    rows = [[label, *map(fact, nodes)] for label, fact in NODE_FACTS.items()]
    return headings, [row for row in rows if any(value != "-" for value in row[1:])]


def _log_line(log: Record) -> str:
    lines = [tie["line"] for tie in log["ties"]]
    means = list({tie["by"]: None for tie in log["ties"]})
    days = " to ".join(dict.fromkeys(date[:10] for date in (log["first_date"], log["last_date"]) if date))
    if days and log["last_date"] < log["first_date"]:
        days += ", as the host's clock was set back"
    parts = [plural(log["runs"], "run"), days, log["version"]]
    if lines:
        parts = [f"the capture is of the run from line {listed(lines)} (matched by {listed(means)})"]
    if log["host_load_max"] is not None and log["host_memory_min"] is not None:
        parts.append(
            f"host load up to {log['host_load_max']:.1f}, free memory down to {log['host_memory_min'] >> 20:,} MB"
        )
    return f"klippy.log: {'; '.join(filter(None, parts))}"


def capture_lines(summary: Summary) -> list[str]:
    lines = [_log_line(summary.log)] if summary.log and summary.log["runs"] else []
    for bus in summary.buses:
        parts = [] if summary.is_of_log else [plural(bus["frames"], "frame")]
        parts += [
            f"{bus[f'{kind}_frames']:,} {word}"
            for kind, word in (("error", "errors"), ("foreign", "foreign"))
            if bus[f"{kind}_frames"]
        ]
        if bus["load_mean"] is not None:
            rate = bit_rate(bus["bitrate"])
            source = BITRATE_SOURCES[bus["bitrate_source"]]
            load = f"{bus['load_mean']:.0%} (peak {bus['load_peak']:.0%})"
            if summary.is_of_log:
                load = f"about {load}"
            parts.append(f"load {load} of {rate}, {source}")
        if parts:
            lines.append(f"{bus['bus']}: {', '.join(parts)}")
    for flash in summary.records.flashes:
        device = ", ".join(
            filter(
                None,
                (flash["uuid"], flash["mcu"], flash["software"], flash["protocol"] and f"protocol {flash['protocol']}"),
            )
        )
        took = "" if flash["duration"] is None else f" in {duration(flash['duration'])}"
        lines.append(
            f"Katapult on board {flash['node']} ({device or 'unknown device'}): "
            f"{plural(flash['blocks_written'], 'block')} written, {flash['blocks_verified']} verified{took}; "
            f"{flash['outcome']}"
        )
    return lines


def dictionary_lines(summary: Summary) -> list[str]:
    """Which dictionary each node got, where that was not simply its own connect."""
    return [
        f"Dictionary of {board_label(node.node, node.name)}: {node.dictionary}"
        for node in summary.nodes.values()
        if node.dictionary
        and node.dictionary != INFERRED
        and not node.dictionary.startswith(f"node {node.node}'s connect")
    ]


def party_words(party: Party) -> str:
    if party.direction is None:
        return party.bus or ""
    node = "nodes" if party.node is None else f"node {party.node}" + (f" ({party.name})" if party.name else "")
    return f"{'to' if party.direction == 'to_node' else 'from'} {node}"
