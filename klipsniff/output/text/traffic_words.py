"""A traffic report in words and tables."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from klipsniff.diagnosis.words import bit_rate, duration, listed, sentences
from klipsniff.output.document import Document, Grid, Heading, Paragraph
from klipsniff.output.text.summary_words import BITRATE_SOURCES, board_label, span
from klipsniff.traffic.results import RESEND, BusUse, Headroom, TrafficReport, Use

_MOST_ROWS = 10
_MOST_REPLIES = 24
_OF_KINDS = {
    "ack": "acks",
    "nak": "acks",
    RESEND: "resends",
    "admin": "giving out ids",
    "katapult": "flashing",
    "undecoded": "messages with no name",
    "invalid": "damaged bytes",
    "error": "error frames",
    "foreign": "other devices",
}
_FITS = {
    None: "yes",
    "load": "no: the bus is full",
    "lead_time": "no: moves come late",
    "homing": "no: homing fails",
    "resends": "perhaps, with resends",
}


def percent(share: float | None) -> str:
    if share is None:
        return "-"
    if 0 < share < 0.0005:
        return "<0.1%"
    return f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def traffic_document(report: TrafficReport) -> Document:
    document: Document = []
    for bus in report.buses:
        document += _usage(report, bus, [each for each in report.usage if each.bus == bus.bus])
        if headroom := [each for each in report.headroom if each.bus == bus.bus]:
            document += _headroom(report, bus, headroom)
    if off_bus := [each for each in report.usage if not each.bus]:
        rows = [[_sender(each), f"{each.bytes / (report.seconds or 1):,.0f}"] for each in off_bus]
        document += [Heading("Boards that are not on a CAN bus"), Grid(["", "bytes a second"], rows)]
    if report.replies:
        document += [Heading("How long the boards took to answer"), *_replies(report)]
    return document + [Paragraph(f"Note: {note}", "quiet") for note in report.notes]


def _board(use: Use) -> str:
    return board_label(use.node, use.node_name) or _OF_KINDS.get(use.kind or "", "")


def _sender(use: Use) -> str:
    way = "resent to" if use.kind == RESEND else {"to_node": "to", "from_node": "from"}[use.direction or ""]
    return f"{way} {_board(use)}"


def _object(use: Use) -> str | None:
    return use.object_name or (use.object and f"{use.object} of {_board(use)}")


def _message(use: Use) -> str | None:
    return _OF_KINDS.get(use.kind or "", use.name)


def _usage(report: TrafficReport, bus: BusUse, usage: list[Use]) -> Document:
    rate = f"{bit_rate(bus.bitrate)} ({BITRATE_SOURCES[bus.bitrate_source]})"
    lead = f"{bus.bus} runs at {rate}."
    if report.seconds:
        lead = f"{bus.bus} was {percent(bus.load_mean)} busy over {duration(report.seconds)}, at {rate}."
    if bus.load_peak is not None:
        lead += f" At {bus.peak_time:,.1f} s it was busiest: {percent(bus.load_peak)} for {bus.peak_seconds:g} s."
    document: Document = [Paragraph(lead, "lead"), Heading(f"What fills {bus.bus}")]
    views: dict[str, Callable[[Use], str | None]] = {"board": _board, "object": _object, "message": _message}
    if report.source == "log":
        views = {"traffic": _sender}
    document += filter(None, (_ranking(heading, label, usage, bus) for heading, label in views.items()))
    if parts := [f"{percent(share)} {part}" for part, share in bus.parts.items() if share]:
        words = f"The traffic is {listed(parts)}. Framing is what CAN and Klipper put around the payload."
        document.append(Paragraph(words))
    return document


def _ranking(heading: str, label_of: Callable[[Use], str | None], usage: list[Use], bus: BusUse) -> Grid | None:
    groups: defaultdict[str, list[Use]] = defaultdict(list)
    for use in usage:
        if use.share and (label := label_of(use)):
            groups[label].append(use)
    if not groups:
        return None

    def total(uses: list[Use], figure: str) -> float:
        return sum(getattr(use, figure) or 0 for use in uses)

    ranked = sorted(groups.items(), key=lambda item: -total(item[1], "share"))
    if len(ranked) > _MOST_ROWS:
        # What fills the busiest moment may be rare otherwise.
        busiest = max(ranked, key=lambda item: total(item[1], "load_peak"))
        shown = ranked[: _MOST_ROWS - 1]
        shown[-1] = shown[-1] if busiest in shown else busiest
        rest = [item for item in ranked if item not in shown]
        ranked = [*shown, (f"{len(rest)} more", [use for _, uses in rest for use in uses])]
    figures = {"mean": "load", "busiest": "load_peak"} if bus.load_peak is not None else {"share": "share"}
    rows = [[label, *(percent(total(uses, each)) for each in figures.values())] for label, uses in ranked]
    return Grid([heading, *figures], rows, [total(uses, "share") for _, uses in ranked])


def _headroom(report: TrafficReport, bus: BusUse, headroom: list[Headroom]) -> Document:
    is_of_log = report.source == "log"
    rows = [
        [
            bit_rate(each.bitrate) + " (now)" * (each.bitrate == bus.bitrate),
            percent(each.load_mean),
            percent(each.load_peak),
            *([] if is_of_log else [span(each.wait_max) if report.added or each.bitrate < bus.bitrate else "-"]),
            "the load does" if is_of_log and not each.limit else _FITS[each.limit],
        ]
        for each in headroom
    ]
    headings = ["bit rate", "mean", "busiest", *["longest wait"] * (not is_of_log), "fits"]
    is_full = not report.added and any(each.limit == "load" and each.bitrate == bus.bitrate for each in headroom)
    words = sentences(
        "This is an estimate. On another bus, Klipper would pace its messages differently.",
        "The bus was full, so Klipper may have had more to send." if is_full else "",
        "Klipper's manual advises 1 Mbit/s." if any(each.limit for each in headroom) else "",
    )
    return [
        Heading(f"Would it fit{f', with {listed(report.added)}' if report.added else ''}?"),
        Grid(headings, rows, [min(each.load_peak, 1) for each in headroom]),
        Paragraph(words, "quiet"),
    ]


def _replies(report: TrafficReport) -> Iterator[Grid | Paragraph]:
    worst = sorted(report.replies, key=lambda each: (-each.unanswered, -each.count))[:_MOST_REPLIES]
    rows = [
        [
            f"{board_label(each.node, each.node_name)}: {each.query}",
            f"{each.count:,}" + (f" of {each.count + each.unanswered:,}" if each.unanswered else ""),
            span(each.median),
            span(each.max),
        ]
        for each in report.replies
        if each in worst
    ]
    yield Grid(["query", "answered", "usually", "at most"], rows)
    if more := len(report.replies) - len(worst):
        yield Paragraph(f"{more} more are in `klipsniff traffic --json`.", "quiet")
