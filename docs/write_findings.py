"""Write docs/findings.md from the finding codes and the table of causes: `make docs`."""

import textwrap
from pathlib import Path

from klipsniff.diagnosis.knowledge.causes import CAUSES
from klipsniff.diagnosis.knowledge.findings import CATALOGUE, FindingType
from klipsniff.diagnosis.words import capitalised

PAGE = Path(__file__).with_name("findings.md")

_INTRODUCTION = """\
# Findings

<!-- `make docs` writes this page from the code. -->

A finding gathers what happened on one board or bus, of one kind and with one cause. Its severity is `info`, `warning`
or `error`. Only the last two can be the verdict's cause. The evidence can raise or lower the usual severity that is
given here. [Method](method.md#the-verdict) says how a cause is chosen. Each has its `reason` in brackets. An error's
own meaning has the `name` that it has in `klipsniff/printer/errors.toml`.
"""
_SIDES = {True: "On the CAN bus", False: "Elsewhere", None: "On either side"}


def _section(finding: FindingType) -> str:
    causes = [
        cause
        for symptom, rows in CAUSES.items()
        for cause in rows
        if ((cause.sign and cause.sign.finding) or symptom.finding) is finding
    ]
    lines = [f"## {finding.code}", "", textwrap.fill(f"`{finding.severity}`. {finding.explanation}", 120), ""]
    for side, label in _SIDES.items():
        if titles := dict.fromkeys(
            f"{capitalised(cause.title)} (`{cause.reason}`)."
            for cause in causes
            if cause.is_bus is side and cause.reason
        ):
            lines.append(textwrap.fill(f"- **{label}:** {' '.join(titles)}", 120, subsequent_indent="  "))
    return "\n".join(lines).rstrip() + "\n"


def page() -> str:
    return "\n".join([_INTRODUCTION, *map(_section, CATALOGUE.values())])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
