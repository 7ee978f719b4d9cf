"""Hosts with one fault each: the verdict, the words that name the fault, and advice that would be wrong there."""

import json
import subprocess
import zipfile
from typing import NamedTuple

import pytest
from hosts import CONFIG, LOG, SOUND_LOG, install_printer
from logs import LOST, printing, start, traceback
from support import analyze, klipsniff, told, with_little_memory

IFUPDOWN = "allow-hotplug can0\niface can0 can static\n  bitrate 1000000\n"
NETWORKD = "[Match]\nName = can0\n[CAN]\nBitRate = 1M\n"
BRIDGED = SOUND_LOG.replace("MCU 'mcu' config: ", "MCU 'mcu' config: CANBUS_BRIDGE=1 ")
NO_ANSWER = start(2, connected=False) + "mcu 'mcu': Timeout on connect\n" * 3


class Sick(NamedTuple):
    cause: str | None
    check: tuple[str, str]
    says: tuple[str, ...]
    never: tuple[str, ...] = ()


SICK = {}


def sick(*answer):
    def declare(spoil):
        SICK[spoil] = Sick(*answer)

    return declare


def halted(host, heading, exception):
    install_printer(host.home, log=LOG + start(2, connected=False) + f"{heading}\n" + traceback(exception))


def down(host, file, text):
    host.link(up=False)
    host.file(file, text)


@sick("start_refused", ("log", "error"), ("Option 'foo' is not valid",), ("cable",))
def halted_on_a_config_error(host):
    halted(host, "Config error", "configparser.Error: Option 'foo' is not valid in section 'extruder'")


@sick("start_refused", ("log", "error"), ("flash",))
def halted_on_a_protocol_error(host):
    halted(host, "Protocol error", "msgproto.error: mcu 'mcu': Unknown command: config_foo")


@sick("start_refused", ("log", "error"), ("python-can",))
def without_python_can(host):
    halted(host, "Unhandled exception during connect", "ModuleNotFoundError: No module named 'can'")


@sick("start_refused", ("config", "error"), ("serial beside canbus_uuid",))
def with_serial_beside_a_uuid(host):
    install_printer(host.home, config=CONFIG.replace("[mcu]\n", "[mcu]\nserial: /dev/ttyACM0\n"))


@sick("start_refused", ("config", "error"), ("gone.cfg is missing",))
def with_a_missing_include(host):
    install_printer(host.home, config="[include gone.cfg]\n" + CONFIG)


@sick("start_refused", ("config", "error"), ("12 characters",))
def with_a_long_uuid(host):
    install_printer(host.home, config=CONFIG.replace("canbus_uuid = ", "canbus_uuid = 1", 1))


@sick("bus_errors", ("interface", "warning"), ("too slowly", "not the wiring", "USB adapter"), ("ohms",))
def with_a_hat_that_overruns(host):
    host.adapter("can0", "spi0/spi0.0", "mcp251x")
    host.link(over_errors=5120, errors=5120)


@sick("bus_errors", ("interface", "warning"), ("error-passive 640 times", "60 ohms"))
def often_error_passive(host):
    host.link(error_passive=640)


@sick("interface_down", ("interface", "error"), ("listen-only off",))
def that_only_listens(host):
    host.link(ctrlmode=["LISTEN-ONLY"])


@sick("usb_errors", ("usb", "warning"), ("41 USB errors", "behind a USB hub", "another USB cable"), ("ohms",))
def with_usb_errors_behind_a_hub(host):
    host.adapter("can0", "usb1/1-1/1-1.2/1-1.2.4", manufacturer="bytewerk")
    errors = [f"[ {100 + at}.5] gs_usb 1-1.2.4:1.0 can0: failed to xmit URB 3: -EPROTO" for at in range(39)]
    errors += [
        "[ 150.1] gs_usb 1-1.2.4:1.0 can0: usb xmit fail 3",
        "[ 151.0] usb 1-1.2.4: device descriptor read/64, error -71",
    ]
    host.command("dmesg", "\n".join(errors))


@sick(None, ("usb", "ok"), ("FIRMWARE_RESTART",))
def whose_bridge_fails_transfers_only_as_it_resets(host):
    host.adapter("can0", "usb1/1-2", manufacturer="Klipper")
    reset = "[ {0}.1] gs_usb 1-2:1.0 can0: failed to xmit URB 0: -EPROTO\n[ {0}.3] usb 1-2: USB disconnect\n"
    host.command("dmesg", "".join(map(reset.format, range(100, 900, 50))))


@sick("interface_down", ("interface", "error"), ("lacks the driver gs_usb",), ("lsusb", "modprobe"))
def whose_kernel_lacks_gs_usb(host):
    host.link(None)
    host.usb("1d50:606f")
    host.modules("net/can/can-raw")


@sick("interface_down", ("interface", "error"), ("sudo modprobe gs_usb",), ("lsusb",))
def whose_driver_is_not_loaded(host):
    host.link(None)
    host.usb("1d50:606f")
    host.modules("net/can/can-raw", "drivers/net/can/usb/gs_usb")


@sick("interface_down", ("interface", "error"), ("sudo reboot",))
def whose_kernel_was_updated(host):
    host.link(None)
    host.usb("1d50:606f")
    host.file("lib/modules/6.18.1/modules.dep", "")


@sick("interface_down", ("interface", "error"), ("built without CAN",), ("lsusb", "modprobe"))
def whose_kernel_lacks_can(host):
    host.link(None)
    host.modules()


@sick("interface_down", ("interface", "error"), ("1d50:614e", "USB to CAN bus bridge"), ("lsusb",))
def whose_bridge_runs_usb_firmware(host):
    host.link(None)
    host.usb("1d50:614e", driver="cdc_acm")


@sick("interface_down", ("interface", "error"), ("No known CAN adapter",), ("614e", "lsusb"))
def whose_usb_board_is_meant_to_be_one(host):
    install_printer(host.home, config=CONFIG + "[mcu main]\nserial: /dev/serial/by-id/usb-Klipper_rp2040_1-if00\n")
    host.link(None)
    host.usb("1d50:614e", driver="cdc_acm")


@sick("interface_down", ("interface", "error"), ("ifupdown is not installed", "25-can.network"), ("allow-hotplug",))
def without_ifupdown(host):
    down(host, "etc/network/interfaces.d/can0", IFUPDOWN)
    (host.root / "sbin/ifup").unlink()


@sick("interface_down", ("interface", "error"), ("no `source` line",), ("allow-hotplug",))
def without_a_source_line(host):
    down(host, "etc/network/interfaces.d/can0", IFUPDOWN)
    host.file("etc/network/interfaces", "auto lo\n# source /etc/network/interfaces.d/*\n")


@sick("interface_down", ("interface", "error"), ("allow-hotplug can0",), ("source",))
def without_allow_hotplug(host):
    down(host, "etc/network/interfaces.d/can0", IFUPDOWN.partition("\n")[2])
    host.file("etc/network/interfaces", "source-directory interfaces.d\n")


@sick("interface_down", ("interface", "error"), ("systemctl unmask systemd-networkd",))
def with_networkd_masked(host):
    down(host, "etc/systemd/network/25-can.network", NETWORKD)
    (host.root / "etc/systemd/system").mkdir()
    (host.root / "etc/systemd/system/systemd-networkd.service").symlink_to("/dev/null")


@sick("interface_down", ("interface", "error"), ("does not support", "RestartSec *=/d"), ("enable --now",))
def with_restart_sec(host):
    down(host, "etc/systemd/network/25-can.network", NETWORKD + "RestartSec=0.1s\n")
    host.unit("loaded", "active")


@sick("interface_down", ("interface", "error"), ("systemd-networkd should start it, but is not running",))
def with_spaces_in_its_network_file(host):
    down(host, "etc/systemd/network/25-can.network", NETWORKD)


@sick("interface_down", ("interface", "error"), ("The bridge is can1", "pin the bridge's name"), ("cable",))
def whose_second_adapter_took_the_name(host):
    install_printer(host.home, log=BRIDGED + NO_ANSWER)
    host.adapter("can1", "usb1/1-2", manufacturer="Klipper")
    host.link(others=["can1"])


@sick(None, ("flights", "warning"), ("not running", "restarted 412 times", "cannot save there"))
def whose_service_keeps_failing(host):
    host.unit("loaded", "activating", "auto-restart", 412)
    host.command("journalctl", "klipsniff: cannot save there (Permission denied)\nFailed with result 'exit-code'.")


@sick("host_stalled", ("power", "warning"), ("under-voltage", "5.1 V"), ("klipsniff doctor", "dmesg"))
def with_under_voltage_and_a_stall(host):
    install_printer(host.home, log=LOG)
    host.command("vcgencmd", "throttled=0x50000")


@pytest.mark.parametrize("spoil", SICK, ids=lambda spoil: spoil.__name__)
def test_a_host(host, tmp_path, spoil):
    install_printer(host.home)
    spoil(host)
    answer = SICK[spoil]
    here = json.loads(klipsniff("doctor", "--json", "-o", tmp_path / "help.zip").out)
    for result in (here, analyze(tmp_path / "help.zip")):
        check = next(each for each in result["checks"] if each["name"] == answer.check[0])
        assert (result["verdict"]["cause"], check["status"]) == (answer.cause, answer.check[1])
        text = told(result["verdict"]) if answer.cause else f"{check['summary']} {check['advice']}"
        assert [words for words in answer.says if words not in text] == []
        assert [words for words in answer.never if words in text] == []


def test_the_recorder_is_not_advised_where_it_runs(host):
    install_printer(host.home, log=start() + printing() + LOST.format("head"))
    assert "service install" in json.loads(klipsniff("doctor", "--json").out)["verdict"]["next_test"]
    host.unit("loaded", "active")
    assert "service install" not in json.loads(klipsniff("doctor", "--json").out)["verdict"]["next_test"]


@pytest.mark.parametrize(
    ("text", "file", "wanted"),
    [
        (NETWORKD + " RestartSec = 1\n", "etc/systemd/network/25-can.network", NETWORKD),
        (IFUPDOWN.partition("\n")[2], "etc/network/interfaces", IFUPDOWN),
    ],
    ids=["networkd", "ifupdown"],
)
def test_a_fix_works_when_it_is_pasted(host, text, file, wanted):
    install_printer(host.home)
    down(host, file, text)
    host.unit("loaded", "active")
    command = json.loads(klipsniff("doctor", "--json").out)["verdict"]["steps"][1].split("`")[1]
    assert command in klipsniff("doctor").out
    subprocess.run(command.replace("sudo ", "").replace(" /etc", f" {host.root}/etc"), shell=True, check=True)
    assert (host.root / file).read_text() == wanted


def test_a_zip_with_any_byte_of_its_directory_damaged_is_read_or_called_damaged(host, tmp_path):
    install_printer(host.home, log=start())
    klipsniff("doctor", "-o", path := tmp_path / "help.zip")
    whole, errors = path.read_bytes(), []
    for place in range(whole.index(b"PK\x01\x02"), len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xF3]) + whole[place + 1 :])
        errors.append(klipsniff("analyze", path, status=None).err)
    assert sum("damaged" in each for each in errors) > 10
    assert [each for each in errors if "internal" in each or "the output" in each] == []


def test_a_huge_index_is_refused_unread(tmp_path):
    archive = zipfile.ZipFile(tmp_path / "help.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("doctor.json", "w") as index:
        index.writelines(b" " * 1_000_000 for _ in range(900))
    assert "doctor.json is over 1 MB" in with_little_memory("analyze", tmp_path / "help.zip").stderr
