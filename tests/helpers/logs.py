"""Made-up klippy.logs, of a printer with a USB mainboard and the CAN board `head`."""

from support import analyze

CONFIG = """===== Config file =====
[mcu]
serial = /dev/serial/by-id/usb-Klipper-if00
[mcu head]
canbus_uuid = 0102030405aa
[gcode_macro SECRET]
gcode = 
\tM117 secret
\tTransition to shutdown state: secret
=======================
"""  # noqa: W291
LOST = "Timeout with MCU '{0}' (eventtime=131.0)\nTransition to shutdown state: Lost communication with MCU '{0}'\n"
STOP = "Transition to shutdown state: {}\n"
PRINT = "Starting SD card print (position 0)\n"


def stats(time, buffer=1.0, sysload=0.3, rx_error=0, tx_retries=0, **head):
    def link(bytes_retransmit=0, bytes_invalid=0, rto=0.025):
        return (
            f"bytes_write={time * 900:.0f} bytes_read={time * 300:.0f} {bytes_retransmit=} {bytes_invalid=} "
            f"send_seq={time * 20:.0f} srtt=0.001 {rto=} ready_bytes=0"
        )

    status = f"canstat_head: bus_state=active {rx_error=} tx_error=0 {tx_retries=}"
    host = f"{sysload=} cputime={time / 9:.3f} memavail=700000 buffer_time={buffer} print_stall=0"
    return f"Stats {time:.1f}: gcodein=0 mcu: {link()} {status} head: {link(**head)} {host}\n"


def start(day=1, connected=True):
    text = f"Start printer at Mon Jul {day:2} 10:00:00 2024 ({1719741600 + day * 86400}.0 100.0)\n{CONFIG}"
    text += "mcu 'mcu': Starting serial connect\nLoaded MCU 'mcu' 9 commands (v0.12.0 / gcc)\n"
    return text + "mcu 'head': Starting CAN connect\n" + "Loaded MCU 'head' 9 commands (v0.12.0 / gcc)\n" * connected


def printing(day=1, each=lambda second: {}):
    return start(day) + "".join(stats(101 + second, **each(second)) for second in range(30))


def dump(*sent, resent=0, rto=0.025, reason="Timer too close"):
    """The head shuts down at 130.5 s, when its clock reads 130,500,000."""
    lines = [f"Sent {n} {time} {time} 12: seq: 1{n % 16:x}, {text}" for n, (time, text) in enumerate(sent)]
    return "\n".join(
        [
            f"MCU 'head' shutdown: {reason}",
            "clocksync state: mcu_freq=1000000 clock_est=(100.0 100000000 1000000.0)",
            f"Dumping serial stats: bytes_retransmit={resent} bytes_invalid=0 srtt=0.001 {rto=} ready_bytes=0",
            *lines,
            "Dumping receive queue 1 messages",
            f"Receive: 0 130.500000 130.4 12: seq: 13, shutdown clock=130500000 static_string_id={reason}",
            f"Transition to shutdown state: MCU 'head' shutdown: {reason}\n",
        ]
    )


def read(tmp_path, text, *arguments):
    (log := tmp_path / "some.txt").write_text(text, encoding="utf-8")
    return analyze(log, *arguments)


def traceback(exception, module="klippy.py"):
    frames = "".join(
        f'  File "/home/pi/klipper/klippy/{name}", line 12, in run\n    work()\n' for name in ("gcode.py", module)
    )
    return f"Traceback (most recent call last):\n{frames}{exception}\n"


def refusal(heading, exception, module="klippy.py", day=1):
    return start(day, connected=False) + f"{heading}\n{traceback(exception, module)}"


def with_config(text, sections):
    return text.replace("[gcode_macro SECRET]", f"{sections}\n[gcode_macro SECRET]")
