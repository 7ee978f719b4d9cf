"""A small printer: a host and nodes that follow the protocol, on a wire with arbitration, with faults to inject.

Faults need it, since editing a recording would not make the host resend or the node complain.
"""

import heapq
import itertools
import random
from collections import deque
from dataclasses import dataclass, field

from wire import Firmware, Frame, block, chopped, crc16, encoded


def take_block(buffer, hunting):
    """One step of a receiver. Returns the bytes to remove (0: wait), whether they are a block, and `hunting`."""
    if len(buffer) < 5:
        return 0, False, hunting
    length = buffer[0]
    if not hunting and 5 <= length <= 64 and buffer[1] >> 4 == 1:
        if len(buffer) < length:
            return 0, False, False
        if buffer[length - 3 : length] == crc16(buffer[: length - 3]).to_bytes(2, "big") + b"~":
            return length, True, False
    return buffer.find(b"~") + 1 or len(buffer), False, b"~" not in buffer


class Node:
    def __init__(self, printer, number, firmware):
        self.printer, self.number, self.firmware = printer, number, firmware
        self.uuid = printer.random.randbytes(6)
        self.rate = firmware.frequency * (1 + printer.random.uniform(-80e-6, 80e-6))
        self.boot_time = -printer.random.uniform(1, 500)
        self.expected, self.assigned, self.plugged, self.reason = printer.random.randrange(16), False, True, None
        self.buffer, self.hunting, self.complained = b"", False, False
        self.outgoing, self.busy_until = b"", 0
        self.sent = []
        self.is_bridge = bool(firmware.document["config"].get("CANBUS_BRIDGE"))

    @property
    def on_wire(self):
        return self.plugged and not self.is_bridge

    def ticks(self, time):
        return int((time - self.boot_time) * self.rate)

    def say(self, name=None, *values):
        if self.assigned and self.plugged:
            content = (
                encoded(0, *values) if name == "identify_response" else name and self.firmware.message(name, *values)
            )
            self.outgoing += block(self.expected, content or b"")
            self.sent += [name] if name else []

    def shut_down(self, reason):
        if not self.reason:
            self.reason = reason
            self.say("shutdown", self.ticks(self.printer.now) & 0xFFFFFFFF, self.firmware.reason(reason))

    def receive(self, data):
        printer = self.printer
        if self.assigned and self.plugged:
            self.busy_until = max(self.busy_until, printer.now + printer.random.expovariate(1 / printer.lag))
            printer.at(self.busy_until, self._work, data)

    def _work(self, data):
        self.buffer += data
        while self.buffer:
            if not self.hunting and self.buffer.startswith(b"~"):
                self.buffer = self.buffer[1:]
                continue
            size, whole, self.hunting = take_block(self.buffer, self.hunting)
            if not size:
                break
            taken, self.buffer = self.buffer[:size], self.buffer[size:]
            if whole and taken[1] & 15 == self.expected:
                self.expected = self.expected + 1 & 15
                for effect in self.printer.effects.get((self.number, taken), ()):
                    effect(self)
            if whole or not self.complained:
                self.say()
            self.complained = not whole


class Session:
    """The host's side of one node."""

    def __init__(self, printer, node):
        self.printer, self.node = printer, node
        self.queue, self.unacked = deque(), []
        self.sent = self.acked = self.last_ack = self.ignore_naks = self.resent_to = 1
        self.buffer, self.hunting, self.adopted = b"", False, False
        self.timeout, self.timer = 0.025, None
        self.bytes_invalid = self.bytes_retransmit = 0
        self.commands = []

    def command(self, name, *values, effect=None):
        self.queue.append((self.node.firmware.message(name, *values), effect))
        self.commands.append(name)

    def flush(self):
        data = b""
        while self.queue and len(self.unacked) < 12 and sum(map(len, self.unacked)) + 64 <= 192:
            content, effects = b"", []
            while self.queue and len(content + self.queue[0][0]) <= 59:
                message, effect = self.queue.popleft()
                content, effects = content + message, effects + [effect] * bool(effect)
            self.unacked.append(block(self.sent, content))
            self.printer.effects[self.node.number, self.unacked[-1]] = effects
            self.sent, data = self.sent + 1, data + self.unacked[-1]
            if len(self.unacked) == 1:
                self._set_timer(self.timeout)
        self.printer.write(self.node.number, data)

    def _set_timer(self, delay):
        self.timer = timer = object()
        self.printer.host_at(
            self.printer.now + delay + 0.001, lambda: timer is self.timer and self._resend(timed_out=True)
        )

    def _resend(self, timed_out):
        if not self.unacked:
            return
        data = b"~" + b"".join(self.unacked)
        self.bytes_retransmit += len(data)
        self.printer.write(self.node.number, data)
        if timed_out:
            self.timeout, self.ignore_naks = min(2 * self.timeout, 5), self.sent
        else:
            self.ignore_naks = max(self.acked, self.resent_to)
        self.resent_to = self.sent
        self._set_timer(self.timeout)

    def receive(self, data):
        self.buffer += data
        while (step := take_block(self.buffer, self.hunting))[0]:
            size, whole, self.hunting = step
            taken, self.buffer = self.buffer[:size], self.buffer[size:]
            number = self.acked + (taken[1] - self.acked & 15) if whole else None
            if whole and not self.adopted:
                self.adopted, self.unacked = True, []
                self.sent = self.acked = self.last_ack = number
            elif not whole or number > self.sent:
                self.bytes_invalid += size
            else:
                self._acknowledged(number, empty=size == 5)
        self.flush()

    def _acknowledged(self, number, empty):
        if number > self.acked:
            self.unacked, self.acked = self.unacked[number - self.acked :], number
            self.timeout = 0.025 if number > self.resent_to else self.timeout
            self._set_timer(self.timeout)
        if empty and number == self.last_ack and number > self.ignore_naks:
            self._resend(timed_out=False)
        self.last_ack = number if empty else self.last_ack


# With nobody to acknowledge: candleLight echoes what fills its three mailboxes and an MCP2515 nothing, and both
# report it; a bridge stalls, and a newer one then discards what it has echoed. "ideal" is always acknowledged.
ADAPTERS = ("candlelight", "mcp2515", "bridge", "old bridge")
NO_ACK = 0x20000020, bytes(8)
TX_WARNING, TX_PASSIVE, RECOVERED = ((0x20000004, bytes([0, state]) + bytes(6)) for state in (0x08, 0x20, 0))


def bridge_firmware():
    document = Firmware.lab("a").document
    document["config"]["CANBUS_BRIDGE"] = 1
    document["responses"]["usb_canbus_state discard=%u"] = 200
    return Firmware(document)


@dataclass
class Fault:
    """Strikes the first frame of one node and direction from `time` on."""

    kind: str  # drop, cut (the rest of the write) and miss strike the host's frames; lose, swap and double the node's
    node: int
    time: float
    skip: int = 0
    struck: float | None = None


@dataclass
class Printer:
    seed: int
    numbers: tuple = (4, 5)
    seconds: float = 10.0
    steps: int = 40  # at most, for each node, four times a second
    lag: float = 0.0001
    print_from: float = 1.5
    faults: list = field(default_factory=list)
    adapter: str = "ideal"  # or one of ADAPTERS; a bridge is the first of `numbers`

    def __post_init__(self):
        self.random = random.Random(self.seed)
        self.now = self.wire_free = self.host_wakes = 0.0
        self.capture, self.effects, self.host_frames, self.other_frames = [], {}, deque(), deque()
        self._events, self._order, self._held = [], itertools.count(), {}
        self.nodes = {number: Node(self, number, Firmware.lab(self.random.choice("ab"))) for number in self.numbers}
        if "bridge" in self.adapter:
            self.nodes[self.numbers[0]] = Node(self, self.numbers[0], bridge_firmware())
        self._blocked_since, self._echoed_early, self._discarding = None, 0, False
        self.sessions = {number: Session(self, node) for number, node in self.nodes.items()}
        for index, number in enumerate(self.numbers):
            self.at(0.001 + 0.02 * index, self._connect, self.sessions[number])

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def host_at(self, time, action, *arguments):
        self.at(
            time,
            lambda: (
                self.host_at(self.host_wakes, action, *arguments) if self.now < self.host_wakes else action(*arguments)
            ),
        )

    def freeze_host(self, time, seconds):
        self.at(time, lambda: setattr(self, "host_wakes", time + seconds))

    def stall_bus(self, time, seconds):
        self.at(time, lambda: setattr(self, "wire_free", time + seconds))
        self.at(time + seconds, lambda: None)

    def unplug(self, time, number, seconds=1e9):
        self.at(time, lambda: vars(self.nodes[number]).update(plugged=False, outgoing=b""))
        self.at(time + seconds, lambda: vars(self.nodes[number]).update(plugged=True))

    def inject(self, time, can_id, data):
        self.at(time, self.other_frames.append, (can_id, data))

    def run(self):
        while self._events and (self.now < self.seconds or (self.host_frames and self._blocked_since is None)):
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            self._arbitrate()
        return self.capture

    def _connect(self, session):
        node = session.node
        self.host_frames.append((0x3F0, b"\x01" + node.uuid + bytes([node.number])))
        node.assigned, node.expected = True, node.expected if node.expected not in (1, 2) else 0
        session.command("identify", 0, 40)
        session.flush()
        self.host_at(self.now + 0.2, self._identify, session, 0)

    def _identify(self, session, offset):
        node = session.node
        piece = node.firmware.packed[offset : offset + 40]

        def reply(_):
            node.say("identify_response", offset, piece)
            self.host_at(
                self.now + 0.002, *((self._identify, session, offset + len(piece)) if piece else (self._start, session))
            )

        session.command("identify", offset, 40, effect=reply)
        session.flush()

    def _start(self, session):
        session.command("config_stepper", 0, 1, 2, 0, 10)
        self._every(0.98, self._ask_clock, session, host=True)
        self._every(
            0.3,
            lambda: session.node.say(
                "analog_in_state", 1, session.node.ticks(self.now) & 0xFFFFFFFF, self.random.randbytes(2)
            ),
        )
        self.host_at(self.print_from, self._plan, session, None)

    def _every(self, period, action, *arguments, host=False):
        action(*arguments)
        (self.host_at if host else self.at)(
            self.now + period, lambda: self._every(period, action, *arguments, host=host)
        )

    def _ask_clock(self, session):
        session.command("get_clock", effect=lambda node: node.say("clock", node.ticks(self.now) & 0xFFFFFFFF))
        session.flush()

    def _plan(self, session, clock):
        node = session.node
        if clock is None:
            clock = node.ticks(self.now + 0.4)
            session.command("reset_step_clock", 0, clock & 0xFFFFFFFF)
        while clock < node.ticks(self.now + 0.65):
            count, add = self.random.randint(1, 30), self.random.randint(-9, 9)
            interval = int(node.rate * self.random.uniform(0.25, 0.75) / self.steps / count) + 300

            def check(node, due=clock + interval):
                if due < node.ticks(self.now):
                    node.shut_down("Timer too close")

            session.command("queue_step", 0, interval, count, add, effect=check)
            clock += interval * count + add * count * (count - 1) // 2
        session.flush()
        self.host_at(self.now + 0.25, self._plan, session, clock)

    def _strikes(self, number, *kinds):
        for fault in self.faults:
            if fault.kind in kinds and fault.node == number and fault.struck is None and self.now >= fault.time:
                fault.skip -= 1
                if fault.skip < 0:
                    fault.struck = self.now
                    return fault.kind
        return None

    def write(self, number, data):
        for part in chopped(data):
            fault = self._strikes(number, "drop", "cut")
            if fault == "cut":
                return
            if not fault and (self._blocked_since is None or len(self.host_frames) < 128):
                self.host_frames.append((0x100 + 2 * number, part))

    def _arbitrate(self):
        if self.now < self.wire_free:
            return
        queues = [self.other_frames] if self._is_blocked() else [self.host_frames, self.other_frames]
        rivals = [(queue[0][0], queue) for queue in queues if queue]
        rivals += [(0x101 + 2 * number, node) for number, node in self.nodes.items() if node.outgoing]
        if rivals:
            can_id, sender = min(rivals, key=lambda rival: rival[0])
            if isinstance(sender, Node):
                data, sender.outgoing = sender.outgoing[:8], sender.outgoing[8:]
            else:
                data = sender.popleft()[1]
            self.wire_free = self.now + (50 + 8.4 * len(data)) * 1e-6
            echoed = sender is self.host_frames and self._echoed_early > 0
            self._echoed_early -= echoed
            self.at(self.wire_free, self._deliver, can_id, data, echoed)

    def _is_blocked(self):
        """Whether the host's next frame has to wait, with nobody on the wire to acknowledge it."""
        bridge = self.nodes[self.numbers[0]]
        if self.adapter == "ideal" or any(node.on_wire for node in self.nodes.values()):
            if self._blocked_since is not None and self.adapter == "candlelight":
                self.capture.append(Frame(self.now, *RECOVERED))
            if self._discarding:
                bridge.say("usb_canbus_state", 0)
            self._blocked_since, self._discarding = None, False
            return False
        for_bridge = 0x100 + 2 * bridge.number if bridge.is_bridge else None
        while self._discarding and self.host_frames and self.host_frames[0][0] != for_bridge:
            self.capture.append(Frame(self.now, *self.host_frames.popleft()))
        if not self.host_frames or self.host_frames[0][0] == for_bridge:
            return False
        if self._blocked_since is None:
            self._blocked_since = self.now
            self.at(self.now + 0.05, lambda: None)
            reports = {"candlelight": [NO_ACK] * 16 + [TX_PASSIVE], "mcp2515": [TX_WARNING, TX_PASSIVE]}
            self.capture += [Frame(self.now, *report) for report in reports.get(self.adapter, [])]
        while self.adapter == "candlelight" and self._echoed_early < min(3, len(self.host_frames)):
            self.capture.append(Frame(self.now, *self.host_frames[self._echoed_early]))
            self._echoed_early += 1
        if self.adapter == "bridge" and self.now >= self._blocked_since + 0.05 and not self._discarding:
            self._discarding = True
            bridge.say("usb_canbus_state", 1)
        return True

    def home_with_usb_mainboard(self, time, number, late=None, seconds=0.04):
        """A probing move. `late`: the "node" or the "mainboard", whose reports are held up after 0.3 s of it."""
        node, session, move = self.nodes[number], self.sessions[number], {"over": False}
        deadlines = {"node": time + 0.125, "mainboard": time + 0.125}

        def clock(moment):
            return node.ticks(moment) & 0xFFFFFFFF

        def arrival(who):
            return max(self.now, time + 0.3 + seconds) if who == late and self.now > time + 0.3 else self.now

        def stop():
            move["over"] = True
            ended = node.say, "trsync_state", 1, 0, 2, 0
            session.command("trsync_trigger", 1, 2, effect=lambda _: self.at(arrival("node"), *ended))
            session.flush()

        def extend_node(made):
            if not move["over"]:
                session.command(
                    "trsync_set_timeout", 1, clock(made + 0.025), effect=lambda _: deadlines.update(node=made + 0.025)
                )
                session.flush()

        def node_reports(made):
            node.say("trsync_state", 1, 1, 0, clock(made))
            deadlines["mainboard"] = made + 0.025

        def tick(count):
            if move["over"]:
                return
            if self.now > deadlines["node"]:
                node.say("trsync_state", 1, 0, 4, clock(self.now))
            if self.now > min(*deadlines.values(), time + 0.6):
                self.at(self.now + 0.0005, stop)
                return
            if count % 10 == 0:
                self.at(arrival("node"), node_reports, self.now)
            elif count % 10 == 5:
                self.at(arrival("mainboard"), extend_node, self.now)
            self.at(self.now + 0.00075, tick, count + 1)

        def start():
            session.command("trsync_start", 1, clock(time + 0.1), int(0.0075 * node.firmware.frequency), 4)
            extend_node(time + 0.1)

        self.at(time, start)
        self.at(time + 0.1, tick, 0)

    def _deliver(self, can_id, data, echoed):
        number, from_node = divmod(can_id - 0x100, 2)
        frames = [] if echoed else [Frame(self.now, can_id, data)]
        if number in self.nodes and not from_node and not self._strikes(number, "miss"):
            self.nodes[number].receive(data)
        elif number in self.nodes and from_node:
            # A frame can only be overtaken by one that is about to follow it.
            fault = self._strikes(number, "lose", "double", *["swap"] * bool(self.nodes[number].outgoing))
            if fault == "swap":
                self._held[number] = frames
                return
            frames = frames * {"lose": 0, "double": 2, None: 1}[fault] + self._held.pop(number, [])
            for frame in frames:
                self.host_at(self.now + 0.0001, self.sessions[number].receive, frame.data)
        self.capture += frames


def troubled_capture(seed):
    """Every kind of fault of the link, another device, and a hole."""
    generator = random.Random(seed)
    kinds = ["drop", "cut", "miss", "lose", "swap", "double"] * 2
    faults = [
        Fault(kind, generator.choice([4, 5]), generator.uniform(1.5, 7), generator.randrange(5)) for kind in kinds
    ]
    printer = Printer(seed, seconds=8, steps=150, lag=generator.choice([1e-4, 4e-3]), faults=faults)
    for step in range(60):
        printer.inject(1 + step / 10, 0x181, generator.randbytes(8))
    frames = printer.run()[generator.choice([0, 1700]) :]
    hole = generator.randrange(len(frames) - 30)
    return frames[:hole] + frames[hole + 25 :]
