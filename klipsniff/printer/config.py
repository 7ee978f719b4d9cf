"""printer.cfg, read as klippy reads it.

configparser is not used, since it gives up at the first mistake, and a broken config is a common reason to ask.
"""

import glob
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from klipsniff.errors import MAX_CONFIG_BYTES, MAX_CONFIG_FILES, MAX_INCLUDE_DEPTH, KlipsniffError, Warn, cause_of
from klipsniff.printer.options import INTERFACE_NAME
from klipsniff.sources.chunks import decompress, peek, read_file
from klipsniff.sources.frames import Origin
from klipsniff.sources.text import whole_lines

LONGEST_LINE = 8 << 20  # klippy can log a whole bed mesh on one line

_FIRST_NODE = 4
_SECTION = re.compile(r"\[([^\]]+)\]")
_OPTION = re.compile(r"([^:=]+?)\s*[:=]\s*(.*)")
_COMMENT = re.compile(r"#.*|(?:^|\s);.*")
_SAVED = "#*# "  # before each line that SAVE_CONFIG wrote
_REFERENCE = re.compile(r"\$\{(?:([^.:{}$]+)[.:])?([^{}$]+)\}")
_UUID = re.compile(r"(?:0x)?([0-9a-f]{1,12})", re.I)
_DEEPEST_REFERENCE = 10
_LONGEST_VALUE = 20_000
_TEMPLATES = ("gcode_macro", "delayed_gcode", "gcode_shell_command", "display_", "menu", "bed_mesh ")

Section = dict[str, str]


@dataclass
class Config:
    """It holds no macros and no G-code."""

    sections: dict[str, Section] = field(default_factory=dict)
    files: set[Path] = field(default_factory=set)
    in_doubt: bool = False  # about which sections klippy finds, or in what order
    bad_includes: list[str] = field(default_factory=list)  # missing, or including themselves; klippy refuses both

    @classmethod
    def parse(cls, lines: Iterable[str]) -> "Config":
        config = cls()
        section: Section = {}
        option = ""
        depth = math.inf
        for line in lines:
            is_saved = line.startswith(_SAVED)
            line = _COMMENT.sub("", line.removeprefix(_SAVED)).rstrip()
            if not (text := line.lstrip()):
                continue
            if (indent := len(line) - len(text)) > depth:
                if option in section and len(section[option]) < _LONGEST_VALUE:
                    section[option] += f"\n{text}"
            elif match := _SECTION.match(text):
                name = " ".join(match[1].split())
                depth = math.inf
                section = {} if name.startswith(_TEMPLATES) or not name else config.sections.setdefault(name, {})
            elif match := _OPTION.fullmatch(text):
                option = match[1].lower()
                depth = indent
                if is_saved and option in section:
                    option = ""  # the config's own option wins over its saved copy
                elif "gcode" not in option:
                    section[option] = match[2]
        for section in config.sections.values():
            section |= {name: config._expanded(section, value) for name, value in section.items() if "${" in value}
        return config

    @classmethod
    def read(cls, path: Path, warn: Warn, kalico: bool | None = None) -> "Config":
        """`kalico`: whether `**` in an include means any depth, where that is known."""
        config = _Includes(warn, recursive=kalico is not False).read(path)
        if kalico is None:
            shallow = _Includes(lambda _: None, recursive=False)
            # An include that finds nothing under Klipper's rule was written for Kalico's.
            config.in_doubt |= list(shallow.read(path).uuids()) != list(config.uuids()) and not shallow.found_nothing
        return config

    def _expanded(self, section: Section, value: str) -> str:
        """Kalico's ${section.option}."""

        def referent(match: re.Match[str]) -> str:
            return (self.sections.get(match[1], {}) if match[1] else section).get(match[2].lower(), match[0])

        for _ in range(_DEEPEST_REFERENCE):
            value = _REFERENCE.sub(referent, value)[:_LONGEST_VALUE]
        return value

    def uuids(self) -> dict[str, int | None]:
        """By section, in order; None where it cannot be read."""
        found = {
            name: _UUID.fullmatch(own["canbus_uuid"]) for name, own in self.sections.items() if "canbus_uuid" in own
        }
        return {name: int(match[1], 16) if match else None for name, match in found.items()}

    def numbered(self) -> dict[int, int]:
        """The uuid of each node id that klippy gives out, less those in doubt."""
        uuids = self.uuids()
        mcus = sorted(filter(is_mcu, uuids), key=lambda section: section != "mcu")
        plug_ins = [section for section in uuids if not is_mcu(section)]
        # Plug-ins are numbered as they are loaded, which need not be in the config's order.
        order = [] if self.in_doubt else [uuids[section] for section in mcus + plug_ins * (len(plug_ins) == 1)]
        return {node: uuid for node, uuid in enumerate(order, _FIRST_NODE) if uuid is not None}

    def mcus(self) -> dict[str, Section]:
        """By the name that klippy gives them: `[mcu]`, the other `[mcu ...]`, then plug-ins that bring their own."""
        own = [name for name, each in self.sections.items() if is_mcu(name) or "canbus_uuid" in each]
        return {
            short_name(name): self.sections[name]
            for name in sorted(own, key=lambda name: (not is_mcu(name), name != "mcu"))
        }


def is_mcu(section: str) -> bool:
    return section.split()[0] == "mcu"


def short_name(section: str) -> str:
    return section.split(" ", 1)[-1]


def include_in(line: str) -> str | None:
    """The file or the pattern that this line includes."""
    section = _SECTION.match(line.lstrip())
    return section[1].removeprefix("include ").strip() if section and section[1].startswith("include ") else None


class _Includes:
    def __init__(self, warn: Warn, recursive: bool) -> None:
        self._warn = warn
        self._recursive = recursive
        self._files: set[Path] = set()
        self._bad: list[str] = []
        self._times_read = self._bytes_read = 0
        self._missing = self.found_nothing = False

    def read(self, path: Path) -> Config:
        config = Config.parse(self._lines(path, []))
        config.files = self._files
        config.bad_includes = self._bad
        config.in_doubt = self._missing
        return config

    def _lines(self, path: Path, including: list[Path]) -> Iterator[str]:
        """`including`: the files that led to this one. A file that is included twice is read twice."""
        self._files.add(path.resolve())
        self._times_read += 1
        including = [*including, path.resolve()]
        if len(including) > MAX_INCLUDE_DEPTH or self._times_read > MAX_CONFIG_FILES:
            limits = f"{MAX_INCLUDE_DEPTH} deep and {MAX_CONFIG_FILES:,} files"
            raise KlipsniffError(f"{including[0]}: it has too many includes; the limits are {limits}")
        for line in _text_lines(path):
            self._bytes_read += len(line) + 1
            if self._bytes_read > MAX_CONFIG_BYTES:
                raise KlipsniffError(
                    f"{including[0]}: it is larger than {MAX_CONFIG_BYTES >> 20} MB, which is the limit"
                )
            if (pattern := include_in(line)) is None:
                yield line
                continue
            found = _matching(path.parent, pattern, self._recursive)
            self.found_nothing |= not found and "**" in pattern
            if not found and not glob.has_magic(pattern):
                self._missing = True
                self._bad.append(f"The included file {pattern} is missing.")
                self._warn(f"{path}: the included file {pattern} is missing, so some nodes may get no name")
            for included in found:
                if included.resolve() in including:
                    self._bad.append(f"The file {included.name} includes itself.")
                else:
                    yield from self._lines(included, including)


def _matching(folder: Path, pattern: str, recursive: bool) -> list[Path]:
    if recursive and "**" in pattern:
        for start in glob.glob(pattern.partition("**")[0] or ".", root_dir=folder):
            _refuse_loops(folder / start)
    names = sorted(glob.glob(pattern, root_dir=folder, recursive=recursive))
    return [folder / name for name in names if (folder / name).is_file()]


def _refuse_loops(folder: Path) -> None:
    """`**` follows links, and would never end."""
    for count, (place, names, _) in enumerate(os.walk(folder, followlinks=True)):
        names[:] = [name for name in names if not name.startswith(".")]  # as glob does
        here = Path(place).resolve()
        if loop := next((name for name in names if here.is_relative_to(Path(place, name).resolve())), None):
            raise KlipsniffError(f"{Path(place, loop)}: this link leads back to its own folder, so `**` has no end")
        if count > MAX_CONFIG_FILES:
            raise KlipsniffError(
                f"{folder}: `**` finds more than {MAX_CONFIG_FILES:,} folders here, which is the limit"
            )


def _text_lines(path: Path) -> Iterator[str]:
    try:
        with path.open("rb") as file:
            head, chunks = peek(read_file(file), 16)
            for chunk in whole_lines(decompress(head, chunks, Origin(str(path))) or chunks, str(path), LONGEST_LINE):
                yield from chunk.decode(errors="replace").replace("\0", "\n").splitlines()
    except OSError as error:
        raise KlipsniffError(f"{path}: cannot read it ({cause_of(error)})") from None


def interfaces_named(config: Config) -> list[str]:
    names = (config.sections[name].get("canbus_interface", "can0") for name in config.uuids())
    return list(dict.fromkeys(name for name in names if re.fullmatch(INTERFACE_NAME, name)))
