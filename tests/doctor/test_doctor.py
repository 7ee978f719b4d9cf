"""`doctor` on hosts made of files. test_controllers.py runs it against Linux's real CAN driver."""

import json
import re
import zipfile
import zlib

import pytest
from hosts import CONFIG, LOG, SOUND_LOG, install_printer, put
from markupsafe import escape
from support import analyze, decode, klipsniff, sample
from wire import Firmware, Script, frames_of, save, since

ENI = "allow-hotplug can0\niface can0 can static\n  bitrate 1000000\n"
BRIDGED = SOUND_LOG.replace("MCU 'mcu' config: ", "MCU 'mcu' config: CANBUS_BRIDGE=1 ")


def doctor(*arguments):
    return json.loads(klipsniff("doctor", "--json", *arguments).out)


def check(result, name):
    return next(each for each in result["checks"] if each["name"] == name)


def test_a_sound_host_fits_one_screen_and_is_left_as_it_was(host, monkeypatch):
    install_printer(host.home)
    host.traffic = sample("short")
    before = sorted(host.home.rglob("*"))
    result = doctor("--check")
    assert ({each["status"] for each in result["checks"]}, result["verdict"]["cause"]) == ({"ok"}, None)
    assert result.keys() == {*analyze(sample("short"), "--no-cache"), "checks"}
    assert check(result, "adapter")["summary"] == "candleLight USB to CAN adapter, driver gs_usb, USB 1-1.3"
    lines = klipsniff("doctor").out.splitlines()
    assert (lines[0], len(lines) <= 22, [line for line in lines if len(line) > 80]) == ("No fault found", True, [])
    assert sorted(host.home.rglob("*")) == before


def bridge(host, log):
    host.file("sys/devices/usb1/1-1.3/manufacturer", "Klipper")
    install_printer(host.home, log=log)


SPOILED = {
    "missing": (lambda host: host.link("can1"), "interface", "error", "interface_down", "There is can1"),
    "down": (lambda host: host.link(up=False), "interface", "error", "interface_down", "up type can bitrate 1000000"),
    "bus-off": (lambda host: host.link(state="BUS-OFF"), "interface", "error", "bus_errors", "60 ohms"),
    "passive": (lambda host: host.link(state="ERROR-PASSIVE"), "interface", "warning", "bus_errors", "power"),
    "rate": (lambda host: host.link(bitrate=500_000), "bitrate", "error", "bitrate_mismatch", "can bitrate 1000000"),
    "bridge ignores linux": (
        lambda host: (host.link(bitrate=500_000), bridge(host, BRIDGED)),
        "bitrate",
        "ok",
        None,
        "",
    ),
    "bridge rate": (
        lambda host: bridge(host, BRIDGED.replace("CANBUS_FREQUENCY=1000000", "CANBUS_FREQUENCY=500000", 1)),
        *("bitrate", "error", "bitrate_mismatch", "flash EBBCan for 500000"),
    ),
    "old bridge": (
        lambda host: bridge(host, BRIDGED.replace("v0.13.0", "v0.11.0")),
        "adapter",
        "warning",
        None,
        "v0.12",
    ),
    "build": (
        lambda host: put(host.home / "katapult/.config", "CONFIG_CANSERIAL=y\nCONFIG_CANBUS_FREQUENCY=250000\n"),
        *("bitrate", "warning", None, "menuconfig"),
    ),
    "usb build": (
        lambda host: put(host.home / "klipper/.config", "CONFIG_CANBUS_FREQUENCY=5\n"),
        "bitrate",
        "ok",
        None,
        "",
    ),
    "queue": (lambda host: host.link(queue=10), "txqueuelen", "warning", "txqueuelen_unsuitable", "/etc/udev/rules.d"),
    "queue, ifupdown": (
        lambda host: (host.link(queue=10), host.file("etc/network/interfaces.d/can0", ENI)),
        *("txqueuelen", "warning", "txqueuelen_unsuitable", "under `iface can0` in /etc/network/interfaces.d/can0"),
    ),
    "long queue, networkd": (
        lambda host: (
            host.link(queue=1024),
            host.file(
                "etc/systemd/network/80-can.link", "[Match]\nOriginalName=can*\n[Link]\nTransmitQueueLength=1024"
            ),
        ),
        *("txqueuelen", "warning", "txqueuelen_unsuitable", "length in /etc/systemd/network/80-can.link to 128"),
    ),
    "kernel": (lambda host: host.file("proc/sys/kernel/osrelease", "6.1.21-v8+"), "kernel", "warning", None, "6.6"),
    "uuid": (
        lambda host: install_printer(host.home, config=re.sub("canbus_uuid = .*", "canbus_uuid = 0a", CONFIG)),
        *("config", "error", "uuid_repeated", "its own uuid"),
    ),
    "voltage": (
        lambda host: host.command("vcgencmd", "throttled=0x50000"),
        "power",
        "warning",
        "host_strained",
        "5.1 V",
    ),
    "memory": (
        lambda host: host.file("proc/meminfo", "MemAvailable: 9000 kB"),
        "memory",
        "warning",
        "host_strained",
        "",
    ),
    "unplugged": (lambda host: host.command("dmesg", "usb 1-1.3: USB disconnect"), "usb", "warning", None, "cable"),
    "no dmesg": (lambda host: host.command("dmesg", "", status=1), "usb", "unknown", None, ""),
    "busybox": (
        lambda host: (host.command("ip", "usage", 1), host.file("sys/class/net/can0/flags", "0x80")),
        *("interface", "error", "interface_down", ""),
    ),
    "failure": (lambda host: install_printer(host.home, log=LOG), "log", "error", "host_stalled", "webcam"),
    "no log": (lambda host: install_printer(host.home, log="hello"), "log", "unknown", None, "--klippy-log"),
    "flight": (
        lambda host: put(host.home / "printer_data/logs/klipsniff-flights/2026-01-02_030405_x/findings.json", ""),
        *("flights", "warning", None, "report.html"),
    ),
    "traffic": (
        lambda host: setattr(host, "traffic", sample("node-unplugged")),
        "bus",
        "error",
        "node_silent",
        "cable",
    ),
}


@pytest.mark.parametrize("way", SPOILED)
def test_each_check_and_its_file_elsewhere(host, tmp_path, way):
    spoil, name, status, cause, fix = SPOILED[way]
    install_printer(host.home)
    spoil(host)
    result = doctor("-o", tmp_path / "help.zip")
    assert (check(result, name)["status"], result["verdict"]["cause"]) == (status, cause)
    assert fix in check(result, name)["advice"]
    klipsniff("doctor", "--check", status=int(bool(cause)))
    elsewhere = analyze(tmp_path / "help.zip")
    assert elsewhere["verdict"] == result["verdict"]
    assert [each["status"] for each in elsewhere["checks"]] == [each["status"] for each in result["checks"]]
    if way in ("down", "failure", "traffic", "no log"):
        page = klipsniff("report", tmp_path / "help.zip", "-o", "-").out
        assert (escape(result["verdict"]["title"]) in page, 'id="checks"' in page) == (True, True)


def test_what_is_wrong_now_comes_before_an_old_failure_and_that_before_a_warning(host):
    install_printer(host.home, log=LOG)
    host.link(queue=10)
    assert doctor()["verdict"]["cause"] == "host_stalled"
    host.link(up=False)
    result = doctor()
    assert (result["verdict"]["cause"], result["failures"][0]["cause"]) == ("interface_down", "host_stalled")


def test_a_machine_with_no_printer(host):
    host.command("ip", "[]")
    result = klipsniff("doctor", status=2)
    assert (result.out, result.err.count("\n"), "klipsniff analyze klippy.log" in result.err) == ("", 1, True)


def test_the_running_printer_is_taken_and_a_flag_chooses_another(host):
    install_printer(host.home, "printer_1_data", log=LOG)
    config = put(host.home / "odd place" / "my.cfg", CONFIG)
    log = put(host.home / "odd place" / "k.log", SOUND_LOG)
    words = ["/home/pi/klippy-env/bin/python", "klipper/klippy/klippy.py", "-I", "/tmp/pty", config, f"--logfile={log}"]
    host.file("proc/812/cmdline", "\0".join(map(str, words)) + "\0")
    host.file("proc/813/cmdline", "nano\0klippy.py\0other.cfg\0")
    out = klipsniff("doctor").out
    assert out.startswith("No fault found")
    assert out.endswith("Printer: ~/odd place/my.cfg\nFor another, add: --config ~/printer_1_data/config/printer.cfg\n")
    assert doctor("--config", host.home / "printer_1_data/config/printer.cfg")["verdict"]["cause"] == "host_stalled"


@pytest.mark.parametrize(
    ("config", "log"),
    [
        ("klipper_config/printer.cfg", "klipper_logs/klippy.log"),
        ("klipper_config/printer_2/printer.cfg", "klipper_logs/klippy-2.log"),
        ("printer.cfg", "{root}/tmp/klippy.log"),
    ],
)
def test_the_older_layouts(host, config, log):
    put(host.home / config, CONFIG)
    put(host.home / log.format(root=host.root), LOG)
    assert doctor()["verdict"]["cause"] == "host_stalled"


def test_its_file_gives_nobody_away(host, tmp_path, monkeypatch):
    monkeypatch.setenv("USER", "mwangi")
    monkeypatch.setattr("socket.gethostname", lambda: "attic-voron.lan")
    extra = (
        "[gcode_macro TOPSECRET]\ngcode =\n\tG28 ; topsecret\n"
        "[mcu usb]\nserial = /dev/serial/by-id/usb-K_4C0037001-if00\n"
        "[temperature_sensor attic-voron]\nsensor_type = temperature_host\n[mqtt]\npassword = topsecret\n"
    )
    version = "v0.13.0-dirty-20260101_101010-buildbox"
    lines = [
        "Args: ['/home/mwangi/klipper/klippy/klippy.py']",
        "Linux: Linux version 6.1.0-attic (mwangi@buildbox)",
        "webhooks client 192.168.7.33: New connection",
        "mcu 'usb': Unable to open serial port: could not open port /dev/serial/by-id/usb-K_4C0037001-if00: gone",
        "Transition to shutdown state: Shutdown due to topsecret",
        "Sent 0 1.0 1.0 9: seq: 11, st7920_send_data oid=1 data=b'192.168.7.33'",
    ]
    log = LOG.replace("[mcu]", extra + "[mcu]").replace("v0.13.0-730-g84104bbbd", version) + "\n".join(lines)
    install_printer(host.home, config=extra + CONFIG, log=log)
    firmware = Firmware(Firmware.lab("a").document | {"version": version})
    script = Script().connect(firmware).exchange(firmware.message("get_clock"), firmware.message("clock", 5))
    host.traffic = save(tmp_path / "capture", script.frames)
    result = doctor("-o", bundle := tmp_path / "help.zip")
    pieces = [bytes.fromhex(row["params"]["data"]) for row in decode(bundle, "--name", "identify_response")]
    with zipfile.ZipFile(bundle) as archive:
        texts = [*map(archive.read, archive.namelist()), zlib.decompress(b"".join(pieces))]
    private = rb"mwangi|attic|buildbox|topsecret|4C0037001|192\.168|G1 X|G28|gcode_|" + host.home.name.encode()
    assert re.findall(private, b"\n".join(texts), re.I) == []
    elsewhere = analyze(bundle)
    assert (elsewhere["verdict"]["cause"], elsewhere["failures"]) == ("host_stalled", result["failures"])
    assert decode(bundle)[-2]["name"] == "clock"


@pytest.mark.parametrize(
    ("index", "words"),
    [
        ("{", "damaged"),
        ('{"format": 9}', "a later klipsniff"),
        ('{"format": 1, "host": {"interfaces": [{"name": 5}]}}', "5 is no str"),
    ],
)
def test_a_damaged_or_later_file(tmp_path, index, words):
    with zipfile.ZipFile(tmp_path / "help.zip", "w") as archive:
        archive.writestr("doctor.json", index)
    assert words in klipsniff("analyze", tmp_path / "help.zip", status=2).err


def test_a_node_that_is_heard_is_not_blamed_for_the_rate_in_an_old_log(host, tmp_path):
    install_printer(host.home)
    host.link(bitrate=500_000)
    host.traffic = save(tmp_path / "capture", since(frames_of("short"), 15, 16))
    assert check(doctor(), "bitrate")["status"] == "ok"
