"""A firmware's data dictionary: what each message id means."""

import hashlib
import json
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, Self

from klipsniff.errors import MAX_DICTIONARY_BYTES, MAX_DICTIONARY_DEPTH, MAX_DICTIONARY_LABELS, KlipsniffError


class DictionaryError(KlipsniffError):
    pass


class LimitError(DictionaryError):
    pass


class Type(Enum):
    UNSIGNED = "unsigned"
    SIGNED = "signed"
    BUFFER = "buffer"


_TYPES = {
    **dict.fromkeys(("%u", "%hu", "%c"), Type.UNSIGNED),
    **dict.fromkeys(("%i", "%hi"), Type.SIGNED),
    **dict.fromkeys(("%s", "%*s", "%.*s"), Type.BUFFER),
}
_CONVERSIONS = {Type.UNSIGNED: "%u", Type.SIGNED: "%i", Type.BUFFER: "%*s"}
_SECTIONS = {"command": "commands", "response": "responses", "output": "output"}
CONVERSION = re.compile(r"%(?:%|h?[ui]|c|(?:\.?\*)?s)")
_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.S)
_MOST_PARAMS = 59  # what fits in a block
_LONGEST_LABEL = 256


@dataclass(frozen=True)
class Param:
    name: str
    type: Type
    labels: dict[int, str] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class MessageFormat:
    """One message's name and parameters, as in `queue_step oid=%c interval=%u`."""

    kind: str  # command, response or output
    name: str
    params: tuple[Param, ...]
    text: str  # as the dictionary has it


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The messages, enumerations and constants of one firmware build."""

    formats: dict[tuple[bool, int], MessageFormat]  # by (from_node, id)
    config: dict[str, Any]
    version: str | None = None
    app: str | None = None
    json: bytes = b""
    digest: str = ""

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """From JSON text, in any encoding that JSON allows."""
        document = _load(data)
        labels = _enumerations(_section(document, "enumerations"))
        formats = dict(IDENTIFY_ONLY.formats)
        for kind, key in _SECTIONS.items():
            for text, number in _section(document, key).items():
                if type(number) is not int or not -(1 << 31) <= number < 1 << 31:
                    raise DictionaryError(f"the id of {text[:60]!r} is not a 32-bit number")
                formats[kind != "command", number] = _format(kind, _clean(text), labels)
        version, app = (_clean(str(document[key])) if key in document else None for key in ("version", "app"))
        digest = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:16]
        return cls(formats, _section(document, "config"), version, app, data, digest)

    @classmethod
    def unpack(cls, data: bytes | memoryview) -> Self:
        """From the zlib stream that `data` starts with."""
        inflater = zlib.decompressobj()
        try:
            text = inflater.decompress(data, MAX_DICTIONARY_BYTES + 1)
        except zlib.error as error:
            raise DictionaryError(f"its zlib data is damaged ({error})") from None
        if not inflater.eof and len(text) <= MAX_DICTIONARY_BYTES:
            raise DictionaryError("its zlib data is cut short")
        return cls.parse(text)

    def document(self) -> dict[str, Any]:
        """A klipper.dict that reads as this one does. One that was inferred, or agreed on, has no JSON of its own."""
        sections: dict[str, Any] = {"commands": {}, "responses": {}, "output": {}, "enumerations": {}}
        for (_, number), format in self.formats.items():
            params = (f"{param.name}={_CONVERSIONS[param.type]}" for param in format.params)
            text = format.text if format.kind == "output" else " ".join([format.name, *params])
            sections[_SECTIONS[format.kind]][text] = number
            for param in (each for each in format.params if each.labels is not None):
                sections["enumerations"][param.name] = {label: value for value, label in (param.labels or {}).items()}
        about = {"version": self.version, "app": self.app}
        return sections | {"config": self.config} | {key: value for key, value in about.items() if value}

    def number(self, name: str) -> float | None:
        """A positive number from the config section."""
        try:
            value = float(self.config[name])
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        return value if 0 < value < 1e12 else None

    @property
    def mcu(self) -> str | None:
        return _clean(str(self.config["MCU"])) if "MCU" in self.config else None


def _clean(text: str) -> str:
    """JSON can hold half a surrogate pair, which no output could encode."""
    return text.encode(errors="replace").decode()


def _load(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_DICTIONARY_BYTES:
        raise LimitError(f"it unpacks to more than {MAX_DICTIONARY_BYTES >> 20} MiB, which is the limit")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeError:
        text = data.decode("latin-1")
    depth = 0
    for bracket in re.finditer(r"[][{}]", _JSON_STRING.sub("", text)):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_DICTIONARY_DEPTH:
            raise LimitError(f"it nests deeper than {MAX_DICTIONARY_DEPTH} levels, which is the limit")
    try:
        document = json.loads(text.strip("\0"))
    except ValueError as error:
        raise DictionaryError(f"it is not valid JSON ({error})") from None
    if not isinstance(document, dict) or "commands" not in document or "responses" not in document:
        raise DictionaryError('it has no "commands" and "responses"')
    return document


def _section(document: dict[str, Any], key: str) -> dict[str, Any]:
    section = document.get(key) or {}
    if not isinstance(section, dict):
        raise DictionaryError(f'its "{key}" is not a JSON object')
    return section


def _enumerations(section: dict[str, Any]) -> dict[str, dict[int, str]]:
    tables: dict[str, dict[int, str]] = {}
    total = 0
    for name in section:
        table = tables[name] = {}
        for label, value in _section(section, name).items():
            is_range = isinstance(value, list) and len(value) == 2
            first, count = value if is_range else (value, 1)
            if type(first) is not int or type(count) is not int:
                raise DictionaryError(f"the enumeration value {label[:60]!r} is neither a number nor a range")
            total += max(count, 0)
            if total > MAX_DICTIONARY_LABELS:
                raise LimitError(f"its enumerations have more than {MAX_DICTIONARY_LABELS} labels, which is the limit")
            label = _clean(label[:_LONGEST_LABEL])
            if is_range:
                stem = label.rstrip("0123456789")
                start = int(label[len(stem) :] or 0)
                table.update((first + step, f"{stem}{start + step}") for step in range(count))
            else:
                table[first] = label
    return tables


def _format(kind: str, text: str, labels: dict[str, dict[int, str]]) -> MessageFormat:
    if kind == "output":
        found = [conversion for conversion in CONVERSION.findall(text) if conversion != "%%"]
        name = "output"
        words = [f"arg{index}={conversion}" for index, conversion in enumerate(found)]
        labels = {}
    else:
        name, *words = text.split() or [""]
    if not name or len(words) > _MOST_PARAMS:
        raise DictionaryError(f"the message {text[:60]!r} has no name, or more parameters than fit in a block")
    params = []
    for word in words:
        param, _, conversion = word.partition("=")
        if conversion not in _TYPES:
            raise DictionaryError(f"the message {text[:60]!r} has a parameter of unknown type")
        endings = [param[at + 1 :] for at, letter in enumerate(param[:_LONGEST_LABEL]) if letter == "_"]
        table = next((labels[enum] for enum in (param, *endings) if enum in labels), None)
        params.append(Param(param, _TYPES[conversion], None if _TYPES[conversion] is Type.BUFFER else table))
    return MessageFormat(kind, name, tuple(params), text)


def consensus(dictionaries: Sequence[Dictionary]) -> Dictionary:
    """Only what all of them say alike."""
    first, *others = dictionaries
    if not others:
        return first
    formats = {}
    for key, format in first.formats.items():
        rivals = [other.formats.get(key) for other in others]
        if all(rival == format for rival in rivals):
            columns = zip(format.params, *(rival.params for rival in rivals if rival), strict=True)
            formats[key] = replace(format, params=tuple(map(_common_labels, columns)))
    config = {key: value for key, value in first.config.items() if all(o.config.get(key) == value for o in others)}
    version = first.version if all(other.version == first.version for other in others) else None
    return Dictionary(formats, config, version, digest="+".join(sorted(each.digest for each in dictionaries)))


def _common_labels(params: tuple[Param, ...]) -> Param:
    tables = [param.labels or {} for param in params]
    if not any(tables):
        return params[0]
    agreed = {value: label for value, label in tables[0].items() if all(t.get(value) == label for t in tables)}
    return replace(params[0], labels=agreed)


IDENTIFY_ONLY = Dictionary(
    {
        (False, 1): _format("command", "identify offset=%u count=%c", {}),
        (True, 0): _format("response", "identify_response offset=%u data=%.*s", {}),
    },
    {},
    digest="identify",
)
