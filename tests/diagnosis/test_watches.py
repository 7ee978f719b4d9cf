"""A `Watched` clears a cause, so each condition for one has a case here. ../mutate_watches.py shows that."""

import pytest
from faults import COMPLETE, CONNECT, EOF, READ, UUID, WRITE, A, flash, merged, refused
from logs import LOST, STOP, dump, printing, start, stats, with_config
from simulation import Printer, bridge_firmware
from support import analyze
from wire import Frame, Script, block, save

from klipsniff.diagnosis.knowledge.facts import NAMES
from klipsniff.diagnosis.reason.evidence import Evidence
from klipsniff.measurements.clock import NodeClock


@pytest.fixture
def watched(monkeypatch, tmp_path):
    """Gives the names of the facts that a log's text or some frames were watched for."""
    names = set()
    add_watch = Evidence.add_watch
    monkeypatch.setattr(
        Evidence, "add_watch", lambda self, watch: (names.add(NAMES[watch.fact]), add_watch(self, watch))
    )

    def of(evidence, *options):
        names.clear()
        path = tmp_path / "evidence"
        path.write_text(evidence) if isinstance(evidence, str) else save(path, evidence)
        analyze(path, "--no-cache", *options)
        return names

    return of


def late(times=None, lead=-0.05, **counters):
    """The dump of a head that got a command so early, amid blocks sent at these times."""
    flow = [(time, "get_clock") for time in times or [129.0 + step / 20 for step in range(29)]]
    return dump(*flow, (130.49, f"queue_digital_out oid=1 clock={round((130.49 + lead) * 1e6)} on_ticks=0"), **counters)


def rated(text, rate=1_000_000):
    return text.replace("Stats 101", f"MCU 'head' config: CANBUS_FREQUENCY={rate}\nStats 101")


def on_usb(text):
    return text.replace("canbus_uuid = 0102030405aa", "serial = /dev/ttyS0").replace("CAN connect", "serial connect")


def without_canstat(text):
    return text.replace("bus_state=active", "")


def stuck(text, name):
    """Nothing more is read from that board after 127 s."""
    for time in range(127, 131):
        text = text.replace(
            f"{name}: bytes_write={time * 900} bytes_read={time * 300}", f"{name}: bytes_write=1 bytes_read=1"
        )
    return text


def with_board(text, section, name="other"):
    link = "bytes_write=1 bytes_read={} bytes_retransmit=0 bytes_invalid=0 srtt=0.001 rto=0.025"
    lines = with_config(text, f"[mcu {name}]\n{section}").splitlines(keepends=True)
    return "".join(
        line.replace(" sysload", f" {name}: {link.format(number)} sysload") for number, line in enumerate(lines)
    )


def bridge(version):
    return printing().replace("(v0.12.0 / gcc)\nStats", f"({version} / gcc)\nMCU 'head' config: CANBUS_BRIDGE=1\nStats")


def versions(host, board):
    return f"Git version: '{host}'\n" + printing().replace("v0.12.0 /", f"{board} /")


SOUND = printing()
LATE = rated(SOUND) + late()
PAUSED = [129.0 + step / 20 for step in range(12)]
SECOND_BOARD = "canbus_uuid = 0102030405bb"
NO_BUFFER = "b'Got error -1 in can write: (105)No buffer space available'\n"
NO_DEVICE = "b'Got error -1 in can write: (19)No such device'\n"
NO_ANSWER = "mcu 'head': Timeout on connect\n" * 2
NO_PORT = (
    start(2, connected=False) + "mcu 'head': Unable to open CAN port: Failed to transmit: [Errno 105] No buffer\n" * 2
)
SHORT = STOP.format("TMC 'extruder' reports error: DRV_STATUS: 00000010 s2vsa=1(ShortToSupply_A!)")
FLASH = "FlashError: Error sending command [CONNECT] to Device\n"
MCU_DUMP = dump((130.0, "get_clock"), reason="Command request").replace("'head'", "'mcu'").rpartition("Transition")[0]
HELD_DUMP = MCU_DUMP.replace("'mcu'", "'other'").replace("bytes_retransmit=0", "bytes_retransmit=500")
# For each fact: the logs that watch for it, and those that each lack one condition.
LOGS = {
    "host_paused": (
        [LATE],
        {
            "no dump": SOUND + STOP.format("MCU 'head' shutdown: Timer too close"),
            "clock in doubt": SOUND + "Resetting prediction variance 130.0: freq=1 diff=5\n" + late(),
            "nothing was late": SOUND + late(lead=0.1),
            "the dump begins too late": SOUND + late([130.4, 130.45]),
            "a gap in the blocks": SOUND + late([130.0, 130.1, 130.2, 130.25, 130.45]),
            "late Stats": SOUND.replace(stats(128), "") + late(),
        },
    ),
    "link_held": (
        [LATE, SOUND + late(PAUSED, resent=100), without_canstat(on_usb(SOUND))],
        {
            "no dump": SOUND + STOP.format("MCU 'head' shutdown: Timer too close"),
            "no counters": SOUND.replace(" rto=0.025", "") + late(),
            "old Stats": start() + stats(101) + stats(102) + late(),
            "a resend": SOUND + late(resent=30),
            "many resends after a pause": SOUND + late(PAUSED, resent=500),
            "backed off after a pause": SOUND + late(PAUSED, resent=100, rto=0.2),
            "slow answers": SOUND + late().replace("srtt=0.001", "srtt=0.009"),
            "another board was held up": with_board(SOUND, SECOND_BOARD) + late(PAUSED) + HELD_DUMP,
            "backed off just before a pause": printing(each=lambda n: {"bytes_retransmit": 9 * (n > 28), "rto": 0.2})
            + late(PAUSED),
            "a backlog": SOUND + late().replace("ready_bytes=0", "ready_bytes=600"),
            "another board has no dump": with_board(SOUND, SECOND_BOARD) + late(),
            "no board is known": STOP.format("Heater extruder not heating at expected rate"),
        },
    ),
    "serial_held": (
        [without_canstat(on_usb(SOUND)) + late(), without_canstat(on_usb(SOUND)) + late(rto=0.2)],
        {"on CAN": LATE, "a resend": without_canstat(on_usb(SOUND)) + late(resent=30)},
    ),
    "bus_full": (
        [LATE],
        {
            "no bit rate": SOUND + late(),
            "old Stats": rated(start() + stats(101) + stats(102)) + late(),
            "busy": rated(SOUND, 50_000) + late(),
            "slow answers": rated(SOUND).replace("srtt=0.001", "srtt=0.009") + late(),
            "a backlog": rated(SOUND) + late().replace("ready_bytes=0", "ready_bytes=600"),
            "a second bus": with_board(rated(SOUND), f"{SECOND_BOARD}\ncanbus_interface = can1") + late(),
        },
    ),
    "adapter_hung": (
        [with_board(SOUND, SECOND_BOARD) + LOST.format("head")],
        {
            "only USB answers": SOUND + LOST.format("head"),
            "only another bus answers": with_board(SOUND, f"{SECOND_BOARD}\ncanbus_interface = can1")
            + LOST.format("head"),
        },
    ),
    "all_boards_lost": (
        [SOUND + LOST.format("head"), stuck(SOUND, "mcu") + LOST.format("head") + MCU_DUMP],
        {
            "the USB board is silent too": stuck(SOUND, "mcu") + LOST.format("head"),
            "its dump is old": stuck(SOUND, "mcu") + LOST.format("head") + MCU_DUMP.replace("130.", "120."),
            "no config": stats(129) + stats(130) + LOST.format("head"),
            "a USB board is lost": SOUND + LOST.format("mcu"),
            "both are lost": SOUND + LOST.format("head") + "Timeout with MCU 'mcu' (eventtime=131.0)\n",
        },
    ),
    "interface_gone": (
        [SOUND + LOST.format("head") + NO_BUFFER],
        {
            "no full queue": SOUND + LOST.format("head"),
            "it went": SOUND + NO_BUFFER + NO_DEVICE + LOST.format("head"),
            "a USB board is lost": SOUND + LOST.format("mcu") + NO_BUFFER,
        },
    ),
    "wrong_uuid": (
        [NO_PORT, SOUND + start(2, connected=False) + NO_ANSWER],
        {
            "never answered": start(connected=False) + NO_ANSWER,
            "no interface": SOUND + NO_PORT.replace("[Errno 105] No buffer", "[Errno 19] No such device"),
            "on USB": on_usb(SOUND + start(2, connected=False)).replace("ttyS0", "serial/by-id/a") + NO_ANSWER,
            "a serial port": "mcu 'head': Unable to open serial port: No buffer space\n",
            "in its bootloader": "mcu 'head': Unable to open CAN port: No buffer space\n"
            "Found canbus_uuid=0102030405aa, Application: Katapult\n",
            "the bridge": bridge("v0.12.0") + NO_PORT,
        },
    ),
    "off_bus": ([SOUND], {"the link is not known": without_canstat(stats(101))}),
    "excerpt": ([SOUND, LOST.format("head")], {"a few sound lines": stats(101)}),
    "reset_by_wire": (
        [SOUND, on_usb(SOUND).replace("[mcu]\n", "[mcu]\nrestart_method = command\n")],
        {"on USB": on_usb(SOUND)},
    ),
    "stealthchop": (
        [with_config(SOUND, "[tmc2209 extruder]\nstealthchop_threshold = 0") + SHORT],
        {
            "it is on": with_config(SOUND, "[tmc2209 extruder]\nstealthchop_threshold = 99") + SHORT,
            "another stop": with_config(SOUND, "[tmc2209 extruder]\nstealthchop_threshold = 0") + LOST.format("head"),
        },
    ),
    "other_version": (
        [versions("v0.12.0-85-gd785b396", "v0.12.0-85-gd785b39")],
        {
            "older": versions("v0.12.0-85-gd785b396", "v0.12.0-8-g12345678"),
            "a probe's": versions("v0.12.0-8-g1", "PROBE 5"),
        },
    ),
    "traceback": (
        [STOP.format("Spool lift is stuck"), STOP.format("Shutdown due to M112 command")],
        {"a crash": STOP.format("Unhandled exception during run")},
    ),
    "old_kernel": ([f"Linux: 6.6.1\n{SOUND}"], {"old": f"Linux: 6.1.1\n{SOUND}", "not known": SOUND}),
    "old_bridge": (
        [bridge("v0.12.0")],
        {
            "old": bridge("v0.11.0"),
            "not known": bridge("mine"),
            "two bridges": with_board(bridge("v0.12.0"), SECOND_BOARD) + "MCU 'other' config: CANBUS_BRIDGE=1\n",
        },
    ),
    "homes_sensorless": (
        [with_config(SOUND, "[stepper_z]\nendstop_pin = PA1") + "No trigger on z after full movement\n"],
        {"no such axis": SOUND + "No trigger on z after full movement\n"},
    ),
    "flash_over_can": ([f"Connecting to Serial Device\n{FLASH}"], {"over CAN": FLASH}),
    "katapult_silent": ([f"Katapult Connected\n{FLASH}"], {"no answer": FLASH}),
}


@pytest.mark.parametrize("fact", LOGS)
def test_what_a_log_watches_for(watched, fact):
    watching, lacking = LOGS[fact]
    assert [number for number, text in enumerate(watching) if fact not in watched(text)] == []
    assert [lack for lack, text in lacking.items() if fact in watched(text)] == []


def stopped(seconds=2.0, ack_after=0.0, resends=0, then=lambda script: script):
    """A board that is asked twenty times a second, and then stops."""
    script = Script().connect(A)
    while script.time < seconds:
        script.send(block(script.seq, A.message("get_config")))
        if resends and script.time > seconds - 0.3:
            script.wait(0.025).send(block(script.seq, A.message("get_config")))
            resends -= 1
        script.seq += 1
        script.wait(ack_after).answer(block(script.seq)).wait(0.05 - ack_after)
    return then(script).report(A.message("shutdown", 0, A.reason("Timer too close"))).wait(0.01).frames


def reporting(script):
    for _ in range(6):
        script.wait(0.1).report(A.message("stats", 1, 1, 1))
    return script


def queued(script):
    """A block and its resend come out of a queue together."""
    reporting(script).send(block(script.seq, A.message("get_config")) * 2)
    script.seq += 1
    return script


def behind_a_blocked_bridge(is_bridge=True):
    firmware = bridge_firmware() if is_bridge else A
    bridge = Script(5, 0.00005).connect(firmware, "0102030405bb")
    while bridge.time < 2.7:
        bridge.wait(0.1).report(firmware.message("stats", 1, 1, 1))
    return merged(bridge.frames, stopped(then=lambda script: script.wait(0.6)))


def flashed(script):
    flash_of_it = flash(CONNECT, WRITE, EOF, READ, COMPLETE)
    script.frames += flash_of_it.frames
    return script.wait(flash_of_it.time)


def others_are_asked(script):
    for _ in range(24):
        script.wait(0.05).raw(0x10A, block(1))
    return script


def loaded(share):
    return merged(
        stopped(), [Frame(0.9 + number * 0.000113 / share, 0x050, b"\x55" * 8) for number in range(int(share * 9800))]
    )


def with_a_hole():
    frames = stopped()
    return [*frames[:-12], "not a frame", *frames[-12:]]


def called(before=lambda script: script, after=lambda script: script):
    return after(before(Script()).raw(0x3F0, b"\x01" + UUID + b"\x04")).wait(3).raw(0x050, b"").frames


def found(uuid, application):
    return lambda script: script.raw(0x3F0, b"\0").raw(0x3F1, b"\x20" + uuid + bytes([application])).wait(5)


def unplugged(numbers, adapter="ideal"):
    printer = Printer(1, numbers, adapter=adapter, steps=5)
    printer.unplug(3.0, numbers[-1])
    return printer.run()


CAPTURES = {
    "link_held": (
        [stopped, lambda: stopped(then=reporting), lambda: loaded(0.5), lambda: behind_a_blocked_bridge(False)],
        {
            "a resend": lambda: stopped(resends=1),
            "slow answers": lambda: stopped(ack_after=0.035),
            "a busy bus": lambda: loaded(0.8),
            "the capture begins too late": lambda: stopped(0.8),
            "a hole": with_a_hole,
            "the whole bus paused": lambda: stopped(then=lambda script: script.wait(0.6)),
            "nothing was asked of it": lambda: stopped(then=others_are_asked),
            "a blocked bridge": behind_a_blocked_bridge,
            "frames had queued": lambda: stopped(then=queued),
        },
    ),
    "adapter_hung": (
        [lambda: unplugged((4, 5)), lambda: unplugged((4,), "candlelight")],
        {"nobody talks": lambda: unplugged((4,))},
    ),
    "wrong_uuid": (
        [lambda: called(found(UUID, 1)), lambda: called(after=refused)],
        {
            "no sign": called,
            "in its bootloader": lambda: called(found(UUID, 0x11), refused),
            "it was just flashed": lambda: called(flashed, refused),
            "another board is free": lambda: called(found(b"abcdef", 1), refused),
        },
    ),
}


@pytest.mark.parametrize("fact", CAPTURES)
def test_what_a_capture_watches_for(watched, fact):
    watching, lacking = CAPTURES[fact]
    assert [number for number, make in enumerate(watching) if fact not in watched(make())] == []
    assert [lack for lack, make in lacking.items() if fact in watched(make())] == []


def test_a_clock_was_read_halfway_between_the_question_and_the_answer():
    """Lead times rest on this, and so does whether a command was late."""
    clock = NodeClock()
    clock.asked = 10.0
    clock.read(10.02, 1000, 1e6)
    assert clock.anchor.time == pytest.approx(10.01)
