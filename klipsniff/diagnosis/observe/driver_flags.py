"""A stepper driver's flags, as klippy prints them, in words."""

import re

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.facts import Fact

_FLAGS: dict[Fact, tuple[str, str]] = {
    facts.DRIVER_GARBLED: (
        r": +f{8} |DRV_STATUS: +0{8}",
        "Its answer has all bits the same, so it is not a real answer.",
    ),
    facts.DRIVER_HOT: (r"\bot(?:pw)?=1", "The driver says that it is too hot."),
    facts.DRIVER_SHORT: (r"\bs2(?:g|vs)[ab]=1", "The driver found a short circuit at its motor."),
    facts.DRIVER_UNDERVOLTAGE: (r"\buv_cp=1|\bvm_uvlo=1", "The driver says that its motor voltage was too low."),
    facts.DRIVER_RESET: (r"\breset=1|cs_actual=0\(Reset", "The driver says that it was reset."),
}


def flags_in(error: str) -> tuple[tuple[Fact, ...], str]:
    found = [fact for fact, (pattern, _) in _FLAGS.items() if re.search(pattern, error)]
    if facts.DRIVER_GARBLED in found:
        found = [facts.DRIVER_GARBLED]
    return tuple(found), " ".join(_FLAGS[fact][1] for fact in found)
