"""Each kind of line is recognised, in a log and in the copy of it that is shared. Reports are made from that copy."""

import pytest

from klipsniff.printer.log.grammar import LineKind, recognise
from klipsniff.printer.redaction.log import shared_log
from klipsniff.printer.redaction.words import Redactor

# Give names and numbers that are as odd and as long as real ones can be.
EXAMPLES = {
    "NEW_PROCESS": "Starting Klippy...",
    "START": "Start printer at Mon Jul  1 10:00:00 2024 (1719828000.0 1234567.8)",
    "ROLLOVER": "=============== Log rollover at Tue Jul  2 00:00:00 2024 ===============",
    "CONFIG": "===== Config file =====",
    "VERSION": "Git version: 'v0.12.0-85-gd785b396-dirty'",
    "KERNEL": "Linux: Linux version 6.1.21-v8+ (builder@example) #1642 SMP",
    "KALICO": "App Name: Kalico",
    "PLUG_INS": "Untracked files: klippy/extras/led_effect.py",
    "CONNECTING": "mcu 'EBB36': Starting CAN connect",
    "LOADED": "Loaded MCU 'EBB36' 105 commands (v0.12.0-85-gd785b396 / gcc: 8.3.1 binutils: 2.35.2)",
    "CONSTANTS": "MCU 'EBB36' config: ADC_MAX=4095 CANBUS_FREQUENCY=1000000 CLOCK_FREQ=64000000 MCU=stm32g0b1xx",
    "DUMP_CLOCK": "clocksync state: mcu_freq=64000000 clock_est=(123456.789 7901234567890 64000123.456)",
    "DUMP_COUNTERS": "Dumping serial stats: bytes_write=1234567890 bytes_retransmit=9 srtt=0.001",
    "DUMP_RECEIVED": "Dumping receive queue 100 messages",
    "DUMP_STEPS": "Dumping stepper 'stepper_z1' (mcu) 128 queue_step:",
    "TRACEBACK": "Traceback (most recent call last):",
    "NO_ANSWER": "mcu 'EBB36': Timeout on connect",
    "NO_PORT": "mcu 'EBB36': Unable to open CAN port: [Errno 19] No such device",
    "GAVE_UP": "mcu.error: mcu 'EBB36': Unable to connect",
    "CONNECT_CALL": "    self._serial.connect_uart(self._serialport, self._baud, rts)",
    "START_REFUSED": "MCU error during connect",
    "START_ERROR": "Option 'rotaton_distanse' is not valid in section 'manual_stepper zzqx'",
    "OUTDATED": "MCU(s) which should be updated:",
    "SERIAL_GONE": "b'Got EOF when reading from device'",
    "CAN_ERROR": "b'Got error -1 in can write: (105)No buffer space available'",
    "DISCARDING": "USB CANBUS bridge 'mcu' is discarding!",
    "CLOCK_RESET": "Resetting prediction variance 1234567.890: freq=64000123 diff=-123456 stddev=456.789",
    "CLOCK_SPEED": "MCU 'EBB36' configured for 64Mhz but running at 43Mhz!",
    "TIMEOUT": "Timeout with MCU 'EBB36' (eventtime=1234567.890123)",
    "DISCONNECTED": "mcu: 'scanner' disconnected!",
    "CRASH": 'Internal error on command:"ZZQX_PARK"',
    "STOP": "Transition to shutdown state: Lost communication with MCU 'EBB36'",
    "MCU_STOP": "MCU 'EBB36' shutdown: Timer too close",
    "STOP_REASON": "Heater zzqx_chamber not heating at expected rate",
    "SENSOR": "Sensor 'extruder' temperature -93.845 not in range 0.000:300.000",
    "POSITION": "Requested toolhead position at shutdown time 1234.5678: (1.0e-05, 2.5, 0.2, 123456.789012345)",
    "HOMING_TIMEOUT": "Error during homing zzqx: Communication timeout during homing z",
    "NO_RESPONSE": "mcu 'EBB36': Unable to obtain 'zzqx_state' response",
    "DRIVER_UNREADABLE": "Unable to read tmc uart 'manual_stepper zzqx' register IFCNT",
    "DRIVER_ABSENT": "TMC zzqx_z1 failed to init: Unable to read tmc uart 'zzqx_z1' register IFCNT",
    "COMMAND_ERROR": "Macro ZZQX_PARK called recursively",
    "PRINT_STARTED": "Starting SD card print (position 123456789012)",
    "PRINT_FINISHED": "Finished SD card print",
    "PRINT_LEFT": "Exiting SD card print (position 123456789)",
    "RESTART": "Attempting MCU 'EBB36' reset command",
    "INTERFACE": "3: can0: <NOARP,UP,LOWER_UP,ECHO> mtu 16 qdisc pfifo_fast state UP mode DEFAULT qlen 128",
    "CAN_STATE": "can <BERR-REPORTING> state ERROR-PASSIVE restart-ms 0",
    "COUNTER_NAMES": "re-started bus-errors arbit-lost error-warn error-pass bus-off",
    "USB_DEVICE": "Bus 001 Device 004: ID 1d50:614e OpenMoko, Inc. stm32f446xx",
    "KERNEL_MESSAGE": "[Sat Dec 21 03:14:29 2024] gs_usb 1-1.3:1.0 can0: usb xmit fail 0",
    "HAT_FAILED": "[    6.104290] mcp251x spi0.0: Probe failed, err=110",
    "FLASH_TARGET": "flashtool.py -f /home/zzqx/klipper.bin -u 0e0d81e4210c",
    "NO_INTERFACE": 'Device "can0" does not exist.',
    "TOOL_ERROR": "can.exceptions.CanOperationError: Failed to transmit: Network is down [Error Code 100]",
    "UUID_FOUND": "Found canbus_uuid=0e0d81e4210c, Application: Klipper",
    "QUERY_DONE": "Total 0 uuids found",
    "FLASH_CONNECTED": "Katapult Connected",
    "FLASH_ERROR": "FlashError: Error sending command [CONNECT] to Device",
    "FLASH_DONE": "Flash Success",
}


def kind_of(line):
    found = recognise(line)
    return found and found[0]


# They are known only by the lines around them, so test_verdicts.py has them.
IN_CONTEXT = (LineKind.COUNTS, LineKind.LAST_WORDS)


@pytest.mark.parametrize("kind", [each for each in LineKind if each not in IN_CONTEXT], ids=lambda kind: kind.name)
def test_a_line_is_recognised_in_the_shared_copy_too(kind):
    line = EXAMPLES[kind.name].encode()
    assert kind_of(line) is kind
    copy = b"".join(shared_log(iter([line + b"\n"]), "klippy.log", Redactor([]))).splitlines()[0]
    assert kind_of(copy) is kind, copy
