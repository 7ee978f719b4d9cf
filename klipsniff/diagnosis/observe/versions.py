"""The versions of Linux and of a bridge's firmware that Klipper's manual warns of."""

import re
from collections.abc import Iterator, Mapping

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.observations import TIMELESS, Observation, Watched
from klipsniff.measurements.subjects import Subject
from klipsniff.protocol.packets import whole_bus

KERNEL_WITH_FIX = (6, 6)
BRIDGE_WITH_FIX = (0, 12)


def version_of(text: str | None) -> tuple[int, ...] | None:
    match = re.match(r"v?(\d{1,4})\.(\d{1,4})", text or "")
    return (int(match[1]), int(match[2])) if match else None


def known_bugs(kernel: str | None, bridges: Mapping[Subject, str | None]) -> Iterator[Observation | Watched]:
    if (version := version_of(kernel)) and version < KERNEL_WITH_FIX:
        host = Subject(whole_bus(0), None)
        detail = "Linux before 6.6 is known to reorder CAN frames."
        yield Observation(facts.OLD_KERNEL, host, TIMELESS, str(kernel), detail, source=Source.LOG)
    elif version:
        yield Watched(facts.OLD_KERNEL, None, f"The host runs Linux {kernel}.", source=Source.LOG)
    for bridge, text in bridges.items():
        if (version := version_of(text)) and version < BRIDGE_WITH_FIX:
            fix = (f"Flash {bridge} with Klipper v0.12.0 or later.",)
            detail = "A bridge before v0.12.0 is known to lose frames."
            yield Observation(facts.OLD_BRIDGE, bridge, TIMELESS, str(text), detail, fix=fix, source=Source.LOG)
        elif version and len(bridges) == 1:
            yield Watched(facts.OLD_BRIDGE, None, f"The bridge runs Klipper {text}.", source=Source.LOG)
