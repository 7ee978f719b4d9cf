"""The CAN errors that a board counts, for a capture and a log alike."""

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.words import plural
from klipsniff.measurements.subjects import Subject
from klipsniff.protocol.packets import Moment

_HARMLESS_ERRORS = 10
STATE_WORDS = {2: "error-passive", 3: "bus-off"}  # by canbus_bus_state


def counted_errors(
    who: Subject, start: Moment, received: int, sent: int, state: str | None, chip: str | None
) -> Observation:
    """For a capture and a log alike."""
    detail = f"Its rx_error rose by {received:,} and its tx_error by {sent:,}."
    if state:
        detail += f" It became {state}."
    # An RP2040 also counts receive errors when its processor falls behind.
    maybe_busy = (chip or "rp2").startswith("rp2") and not sent and not state
    what = plural(received + sent, "CAN bus error")
    return Observation(facts.BOARD_COUNTED_ERRORS, who, start, what, detail, suspected=maybe_busy)


def severity_of_errors(count: int, state: str | None, is_lone_bridge: bool) -> Severity:
    """A bridge with no board behind it has nobody to acknowledge klippy's one admin frame, and never uses the wire."""
    harmful = (state or count > _HARMLESS_ERRORS) and not is_lone_bridge
    return Severity.WARNING if harmful else Severity.INFO
