"""Secrets are seeded at every place in a log and a config, and must reach no file that people post."""

import re
import zipfile

import pytest
from hosts import CONFIG, LOG
from logs import printing, start, traceback
from pages import data_of, words_of
from support import analyze, corpus, decode, klipsniff
from wire import Firmware, Script, save

pytestmark = pytest.mark.usefixtures("host")

SECRETS = [
    "zq7jane@example.com",
    "https://chat.example.com/bot123:zq7/send",
    "/home/zq7jane/notify.sh",
    "/home/jane/My Zq7 files/a.gcode",
    "C:\\Users\\zq7\\a.gcode",
    "zq7printer.example.org",
    "192.168.77.33",
    "fe80::ba27:ebff:fe77:3301",
    "password=zq7",
    "token: zq7",
    "'zq7'",
    "ZQ7SECRET",
    "ghp_Zq7b29XkLm40PqRs",
    "7733011234567",
    "Mum's order for zqq street",
    "run 'curl -u 'owner:zqq' x'",
    "bad passphrase: zqq",
    "password:  zqq",
    "my password is zqq",
    "bad pin=correct zqq battery",
]
LEAK = re.compile(r"zq[7q]|77\.33|77:33|773301", re.I)
PLACES = [
    "{}",
    "Sent notification to {}",
    "Sent 0 1.0 1.0 9: seq: 11, notify to={}",
    "Sent 0 1.0 1.0 9: seq: 11, st7920_send_data oid=1 data=b'{}'",
    "Receive: ok {}",
    "Receive: 0 1.0 1.0 9: seq: 11, #output {}",
    "Receive: 0 1.0 1.0 9: seq: 11, shutdown clock=1 static_string_id={}",
    "queue_step {}",
    "Restarting printer plug, {}",
    "Stats 131.0: gcodein=0 note={}",
    "Stats 131.0 {}",
    "Git version: '{}'",
    "Linux: Linux version 6.1.0-{}",
    "Untracked files: {}",
    "Loaded MCU 'mcu' 100 commands ({0} / {0})",
    "MCU 'mcu' config: CLOCK_FREQ=1 MCU={0} NOTE={0}",
    "clocksync state: {}",
    "Dumping serial stats: note={}",
    "mcu 'mcu': Unable to open serial port: {}",
    "Got error -1 in can write: {}",
    "Error evaluating 'gcode_macro a:gcode': gcode.CommandError: {}",
    "Error loading template 'gcode_macro a:gcode' line 3: {}",
    "Malformed command '{}'",
    "Move out of range: {}",
    "Include file '{}' does not exist",
    "Config error\n" + traceback("configparser.Error: Unable to parse option 'a': {}"),
    'Internal error on command:"{0}"\n'
    + traceback("ValueError: {0}")
    + 'Transition to shutdown state: Internal error on command:"{0}"',
    "Starting SD card print (position 0)\n{0}\n{0}\nExiting SD card print (position 9)",
    "Transition to shutdown state: {}",
    "Transition to shutdown state: Shutdown due to {}",
    "Transition to shutdown state: Internal error during ready callback: {}",
    "Transition to shutdown state: MCU 'mcu' shutdown: {}",
    "Transition to shutdown state: TMC 'stepper_x' reports error: {}",
]
OPTIONS = ["door_pin", "pin", "pins", "sensor_pin", "sensor_type", "canbus_uuid", "canbus_interface", "mcu", "serial"]
OPTIONS += ["aliases", "kinematics", "max_temp", "gear_ratio", "password"]


def posted(tmp_path, log, config):
    """The text of the zip, of the report and of the Markdown."""
    (tmp_path / "klippy.log").write_text(log)
    (tmp_path / "printer.cfg").write_text(config)
    files = ["--config", tmp_path / "printer.cfg", "--klippy-log", tmp_path / "klippy.log"]
    klipsniff("doctor", "--listen", 0, *files, "-o", tmp_path / "help.zip")
    with zipfile.ZipFile(tmp_path / "help.zip") as archive:
        texts = [archive.read(name).decode() for name in archive.namelist()]
    for format in ("markdown", "html"):
        page = klipsniff("report", tmp_path / "klippy.log", *files[:2], "--format", format, "-o", "-").out
        texts.append(words_of(page) if format == "html" else page)
    return "\n".join(texts)


@pytest.mark.parametrize("secret", SECRETS)
def test_no_place_gives_a_secret_away(tmp_path, secret):
    options = "".join(f"{option} = {secret}\n" for option in OPTIONS)
    config = f"{CONFIG}\n[constants]\n{options}[mcu other]\n{options}[gcode_macro a]\nvariable_a = {secret}\n"
    log = LOG.replace(CONFIG, config) + "".join(start() + printing() + place.format(secret) + "\n" for place in PLACES)
    assert sorted({line[:150] for line in posted(tmp_path, log, config).splitlines() if LEAK.search(line)}) == []


def test_doctor_shows_what_it_kept_of_unknown_errors(tmp_path):
    def shown(error):
        (tmp_path / "klippy.log").write_text(printing() + f"Transition to shutdown state: {error}\n")
        result = klipsniff(
            "doctor", "--listen", 0, "--klippy-log", tmp_path / "klippy.log", "-o", tmp_path / "help.zip"
        )
        assert error in " ".join(result.out.split())
        return [line.removeprefix("klipsniff:").strip() for line in result.err.splitlines()[2:]]

    assert shown("Spool lift refused profile 'zq7'") == ["Spool lift refused profile"]
    assert shown("Shutdown due to M112 command") == []


@pytest.mark.parametrize("user", ["v0", "timer", "max", "mcu", "PA10"])
def test_a_users_name_spoils_nothing(tmp_path, monkeypatch, user):
    monkeypatch.setenv("USER", user)
    posted(tmp_path, LOG, CONFIG)
    shared, whole = analyze(tmp_path / "help.zip"), analyze(tmp_path / "klippy.log")
    assert [node["version"] for node in shared["nodes"]] == [node["version"] for node in whole["nodes"]]
    assert shared["failures"][0]["summary"] == whole["failures"][0]["summary"]


def test_a_report_names_no_folder_no_build_host_and_no_text_of_a_display(tmp_path):
    document = Firmware.lab("a").document
    commands = document["commands"] | {"st7920_send_data oid=%c data=%*s": 95}
    commands = {name: id for name, id in commands.items() if id != 95 or name.startswith("st7920_send_data")}
    firmware = Firmware(document | {"version": "v0.13.0-dirty-20260101_101010-zq7box", "commands": commands})
    script = Script().connect(firmware).exchange(firmware.message("st7920_send_data", 1, b"zq7 net"))
    (tmp_path / "zq7").mkdir()
    capture = save(tmp_path / "zq7" / "capture", script.frames)
    capture.write_text(capture.read_text() + "not a frame\n")
    assert decode(capture, "--name", "st7920_send_data")[0]["params"]["data"] == b"zq7 net".hex()
    html, markdown = (klipsniff("report", capture, "--format", each, "-o", "-").out for each in ("html", "markdown"))
    for page in (words_of(html), markdown):
        assert re.findall(f"zq7|{b'zq7'.hex()}", page) == []
        assert "unreadable line" in page


@pytest.mark.parametrize("has_dictionary", [True, False])
@pytest.mark.parametrize("span", [[], ["--start", 0.05, "--end", 0.3]])
def test_no_byte_of_a_displays_text_is_in_a_report(tmp_path, small_chunks, has_dictionary, span):
    """Nor where a block lies across two chunks, or across the end of what the report holds."""
    firmware = Firmware({"commands": {"st7920_send_data oid=%c data=%*s": 9}, "responses": {}})
    script = Script().connect(firmware) if has_dictionary else Script()
    for _ in range(600):
        script.exchange(firmware.message("st7920_send_data", 1, b"Q" * 50))
    page = klipsniff("report", save(tmp_path / "capture", script.frames), "-o", "-", *span).out
    pieces = data_of(page)["pieces"]
    frames = b"".join(each["frames"]["data"].tobytes() for each in pieces)
    assert len(frames) > 2000
    assert b"QQ" not in frames
    assert "5151" not in words_of(page).replace(".5151", "")


@pytest.mark.slow
def test_what_is_shared_of_every_real_log_gives_the_same_answers(tmp_path):
    def answers(path):
        failures = analyze(path)["failures"]
        return [(each["cause"], each["bus_at_fault"], each["certainty"], each["line"]) for each in failures]

    logs = [*corpus("../cases/logs").glob("*/klippy.log.gz"), *corpus("../unmet/logs").glob("*/klippy.log.gz")]
    assert len(logs) > 30
    for log in logs:
        klipsniff("doctor", "--listen", 0, "--klippy-log", log, "-o", tmp_path / "help.zip")
        assert answers(tmp_path / "help.zip") == answers(log), log
