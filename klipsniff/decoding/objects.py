"""What each oid is: from the config commands at a connect, or from those remembered; and whose it is in the config."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from klipsniff.columns import Array
from klipsniff.dictionaries.cache import Cache
from klipsniff.dictionaries.object_lists import ObjectList
from klipsniff.printer.parts import I2C, Part, Parts
from klipsniff.printer.printer import Printer
from klipsniff.protocol.dictionary import MessageFormat, Type
from klipsniff.protocol.messages import Messages, Value
from klipsniff.protocol.packets import NodeKey, Packets

_NOT_CREATING = ("config_spi_shutdown",)
_I2C_SETTINGS = ("i2c_set_bus", "i2c_set_sw_bus", "i2c_set_software_bus")
_SETTINGS = (
    *("set_digital_out_pwm_cycle", "query_analog_in", "buttons_add", "buttons_query", "ldc1612_attach_trigger_analog"),
    *_I2C_SETTINGS,
)
_UNITS = {"analog_in": "°C", "thermocouple": "°C", "stepper": "mm", "counter": "rpm"}
_WORDS = {"digital_out": "digital output", "pwm_out": "PWM output", "analog_in": "analog input"}
_MOST_COMMANDS = 1000


@dataclass(frozen=True, eq=False)
class Object:
    """What one oid of a node stands for: a stepper, a pin, an SPI device and so on."""

    key: NodeKey
    oid: int
    kind: str  # as in its config command
    text: str
    parts: list[Part]  # the first gives its name
    settings: dict[str, Value] = field(default_factory=dict)

    @property
    def name(self) -> str | None:
        return self.parts[0].name if self.parts else None

    @property
    def unit(self) -> str | None:
        return _UNITS.get(self.kind)

    def setting(self, name: str) -> float:
        value = self.settings.get(name)
        return float(value) if isinstance(value, int) else np.nan


@dataclass(frozen=True)
class ObjectMap:
    """Which object each node's oid stood for, from which message of a batch on."""

    objects: list[Object | None]  # the first is None
    keys: Array  # sorted: node, oid and message
    which: Array

    def of(self, messages: Messages, packets: Packets) -> Array:
        """For each message, an index into `objects`."""
        if not len(self.keys):
            return np.zeros(len(messages), np.intp)
        nodes = packets.node_numbers()[messages.packet].astype(np.int64)
        owners = np.full(len(messages), -1, np.int64)
        for format, rows in messages.by_format.items():
            if (place := _oid_place(messages.formats[format])) is not None:
                owners[rows] = nodes[rows] << 8 | messages.integers(format, place, rows) & 0xFF
        return self._at(owners, np.arange(len(owners), dtype=np.int64))

    def of_some(self, nodes: Array, oids: Array, rows: Array) -> Array:
        """The same for the messages in `rows`. One with no oid has -1."""
        if not len(self.keys):
            return np.zeros(len(rows), np.intp)
        return self._at(np.where(oids < 0, -1, nodes.astype(np.int64) << 8 | oids & 0xFF), rows.astype(np.int64))

    def _at(self, owners: Array, rows: Array) -> Array:
        latest = self.keys.searchsorted(owners << 32 | rows + 1, "right") - 1
        return np.where(self.keys[latest] >> 32 == owners, self.which[latest], 0)


def _oid_place(format: MessageFormat) -> int | None:
    places = (at for at, param in enumerate(format.params) if param.name == "oid" and param.type is not Type.BUFFER)
    return next(places, None)


def _creates(name: str) -> bool:
    return name.startswith("config_") and name not in _NOT_CREATING


class Objects:
    """It follows the config commands of every node."""

    def __init__(self, printer: Printer, cache: Cache | None, given: dict[int, ObjectList]) -> None:
        """`given`: by node, what holds at the capture's start."""
        self._printer = printer
        self._cache = cache
        self._given = dict(given)
        self.parts = Parts(printer.settings)
        self._current: dict[int, Object] = {}  # by node and oid
        self._crcs: dict[NodeKey, int] = {}
        self.commands: defaultdict[NodeKey, ObjectList] = defaultdict(list)  # of each node's present config

    def feed(self, messages: Messages, packets: Packets, nodes: dict[NodeKey, int], is_thinned: bool) -> ObjectMap:
        """Of a thinned capture, no config is known to be whole."""
        for key in [key for key in nodes if key.node in self._given]:
            for name, params in self._given.pop(key.node):
                self._take(key, nodes[key], name, params)
        changes: dict[int, Object | None] = {owner << 32: each for owner, each in self._current.items()}
        formats = {at: messages.formats[at].name for at in messages.by_format}
        telling = ("allocate_oids", "finalize_config", "config", *_SETTINGS)
        rows = [messages.by_format[at] for at, name in formats.items() if _creates(name) or name in telling]
        for row in sorted(row for own in rows for row in own.tolist()):
            if is_thinned:
                self._crcs = {key: crc for key, crc in self._crcs.items() if crc}
            before = dict(self._current)
            packet = int(messages.packet[row])
            self._follow(packets.key(packet), int(packets.uuid[packet]), messages.name(row), messages.params(row))
            for owner in before.keys() | self._current.keys():
                if before.get(owner) is not self._current.get(owner):
                    changes[owner << 32 | row + 1] = self._current.get(owner)
        objects = list(dict.fromkeys([None, *changes.values()]))
        index = {each: at for at, each in enumerate(objects)}
        keys = sorted(changes)
        return ObjectMap(objects, np.array(keys, np.int64), np.array([index[changes[key]] for key in keys], np.intp))

    def _follow(self, key: NodeKey, uuid: int, name: str, params: dict[str, Value]) -> None:
        crc = params.get("crc")
        if name == "allocate_oids":
            self._forget(key)
            self._crcs[key] = 0
        elif name == "finalize_config" and isinstance(crc, int):
            # Only a config that was seen from its start is whole.
            if self._cache and self._crcs.get(key) == 0 and self.commands[key]:
                self._cache.remember_objects(self.commands[key], self._printer.uuid(key.node, uuid), crc)
            self._crcs[key] = crc
        elif name == "config" and params.get("is_config") and isinstance(crc, int) and crc != self._crcs.get(key):
            self._forget(key)
            self._crcs[key] = crc
            for each in self._cache.objects(crc) if self._cache else ():
                self._take(key, uuid, *each)
        elif isinstance(params.get("oid"), int):
            self._take(key, uuid, name, params)

    def _forget(self, key: NodeKey) -> None:
        self._current = {owner: each for owner, each in self._current.items() if each.key != key}
        self.commands.pop(key, None)

    def _take(self, key: NodeKey, uuid: int, name: str, params: dict[str, Value]) -> None:
        oid = int(params["oid"]) & 0xFF
        if len(self.commands[key]) < _MOST_COMMANDS:
            self.commands[key].append((name, params))
        board = self._printer.name(key.node, uuid)
        place = key.number << 8 | oid
        if _creates(name):
            kind = name.removeprefix("config_")
            pin = next((value for param, value in params.items() if param == "pin" or param.endswith("_pin")), None)
            text = _WORDS.get(kind, kind) + ("" if pin is None else f" on {pin}")
            parts = self.parts.on_i2c(board, {}) if kind == I2C else self.parts.on(board, pin)
            self._current[place] = Object(key, oid, kind, text, parts, dict(params))
        elif not (made := self._current.get(place)):
            return
        elif name == "buttons_add":
            made.settings[f"pin_{params.get('pos')}"] = params.get("pin", "")
            self._name(place, self.parts.on(board, params.get("pin")))
        else:
            made.settings.update(params)
            if name in _I2C_SETTINGS:
                self._name(place, self.parts.on_i2c(board, params))
        self._pass_names_on(key)

    def _name(self, place: int, parts: list[Part]) -> bool:
        """An object keeps the first name that it gets. It is made anew, so that earlier rows stay as they were."""
        made = self._current.get(place)
        if not made or made.parts or not parts:
            return False
        self._current[place] = replace(made, parts=parts)
        return True

    def _pass_names_on(self, key: NodeKey) -> None:
        """An object with no pin belongs to the section of the one that it works with, such as a sensor to its bus."""
        links = [
            (place, key.number << 8 | oid & 0xFF)
            for place, made in self._current.items()
            if made.key == key
            for oid in _linked_oids(made)
        ]
        links = [(one, other) for one, other in links if other in self._current]
        links += [(other, one) for one, other in links]
        while any(self._name(one, self._current[other].parts) for one, other in links):
            pass


def _linked_oids(made: Object) -> list[int]:
    return [value for name, value in made.settings.items() if name.endswith("_oid") and isinstance(value, int)]
