"""A notice as G-code that does nothing but show text."""

from typing import NamedTuple
from urllib.parse import quote

from klipsniff.output.safe import clipped, printable

_LONGEST_TEXT = 300
# These would end the text, start a comment, or be taken for HTML. printable() deals with line breaks.
_HARMLESS = str.maketrans(
    {'"': "'", "`": "'", "\\": "/", ";": ",", "#": "", "*": "", "|": "/", "<": "(", ">": ")", "&": "+"}
)
_CLOSE_BUTTON = "Close|RESPOND TYPE=command MSG=action:prompt_end|primary"


class Notice(NamedTuple):
    line: str  # for the console
    report: str | None  # its path under Moonraker's logs
    dialog: tuple[str, ...] = ()  # its title, and its paragraphs


def commands_for(notice: Notice, can_respond: bool) -> list[str]:
    line = _inert(notice.line)
    if notice.report:
        line += f" <a href='/server/files/logs/{quote(notice.report)}'>Download the report</a>"
    if not can_respond:
        return [f'ECHO klipsniff="{line}"']
    commands = []
    if notice.dialog:
        title, *paragraphs = map(_inert, notice.dialog)
        actions = [f"begin {title}", *(f"text {each}" for each in paragraphs), f"footer_button {_CLOSE_BUTTON}", "show"]
        commands += [f'RESPOND TYPE=command MSG="action:prompt_{action}"' for action in actions]
    # The console also lists the dialog's commands, so the line comes last, where it is seen.
    return [*commands, f'RESPOND PREFIX=klipsniff: MSG="{line}"']


def _inert(text: str) -> str:
    """It may come from a log, a config or the bus."""
    return clipped(printable(text), _LONGEST_TEXT).translate(_HARMLESS).replace("action:", "action")
