"""The folder that the flight recorder saves.

Stored format 1: `capture.log` in candump's log format, `node-N.dict` for each node whose dictionary was known,
`findings.json` with what set the recorder off, and `report.html`.
Format 2 adds `node-N.objects`, the object list that holds at the capture's start, a piece of `klippy.log`, and
the used parts of `printer.cfg`.
In format 3 a folder may have no frames, and then has only `klippy.log`, `findings.json` and the report. Its
`capture.log` is a recording of format 2.
"""

import json
import re
from pathlib import Path

FORMAT_VERSION = 3
CAPTURE = "capture.log"
FINDINGS = "findings.json"
REPORT = "report.html"
NAME_STAMP = "%Y-%m-%d_%H%M%S"  # a folder's name is this, and its cause
LOG = "klippy.log"
CONFIG = "printer.cfg"
DICTIONARY = "dict"
OBJECTS = "objects"


def findings_text(findings: list[dict[str, object]]) -> bytes:
    return json.dumps({"format": FORMAT_VERSION, "findings": findings}, indent=2).encode()


def node_file(node: int, kind: str) -> str:
    return f"node-{node}.{kind}"


def node_files(folder: Path, kind: str) -> dict[int, Path]:
    matches = ((re.fullmatch(rf"node-(\d{{1,3}})\.{kind}", file.name), file) for file in sorted(folder.iterdir()))
    return {int(match[1]): file for match, file in matches if match}


def dictionaries_in(folder: Path) -> list[str]:
    """As NODE=PATH."""
    return [f"{node}={file}" for node, file in node_files(folder, DICTIONARY).items()]
