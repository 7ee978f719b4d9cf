"""`analyze`, `report` and `doctor` on a printer's address."""

import contextlib
import json
import re
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
from hosts import CONFIG, LOG, SOUND_LOG, install_printer, put
from logs import printing
from printer_stack import Klippy, Moonraker
from support import ROOT, analyze, klipsniff, until

KEY = "0123456789abcdef0123456789abcdef"


@pytest.fixture
def data(short_folder):
    config = install_printer(short_folder, "data", config="[include boards/*.cfg]\n", log=LOG)
    put(config.parent / "boards" / "can.cfg", CONFIG)
    return short_folder / "data"


@contextlib.contextmanager
def running(data, **settings):
    moonraker = Moonraker(data, **settings)
    try:
        yield moonraker
    finally:
        moonraker.stop()


@pytest.mark.slow
def test_a_real_moonraker(data, tmp_path):
    with contextlib.closing(Klippy(data)), running(data) as moonraker:
        until(lambda: moonraker.result("/server/info")["klippy_state"] == "ready")
        result = analyze(moonraker.url)
        checks = {each["name"]: each for each in result["checks"]}
        assert [(each["cause"], each["name"]) for each in result["failures"]] == [("host_stalled", None)]
        assert (checks["config"]["summary"], checks["memory"]["status"]) == ("It has 2 CAN boards.", "ok")
        assert checks["bus"]["status"] == checks["usb"]["status"] == "unknown"

        page = klipsniff("report", moonraker.url, "-o", "-").out
        assert "Timer too close" in page
        assert "127.0.0.1" not in page

        klipsniff("doctor", moonraker.url, "-o", saved := tmp_path / "help.zip")
        assert analyze(saved)["verdict"]["cause"] == result["verdict"]["cause"]
        assert set(zipfile.ZipFile(saved).namelist()) == {"doctor.json", "klippy.log", "printer.cfg"}


@pytest.mark.slow
def test_a_real_moonraker_that_wants_a_key(data, monkeypatch):
    with running(data) as moonraker:
        key = moonraker.result("/access/api_key")
    with running(data, trusted="192.0.2.1") as moonraker:
        assert "wants a login" in klipsniff("analyze", moonraker.url, status=2).err
        monkeypatch.setenv("MOONRAKER_API_KEY", KEY)
        refusal = klipsniff("analyze", moonraker.url, status=2).err
        assert ("refuses the API key" in refusal, KEY in refusal) == (True, False)
        monkeypatch.setenv("MOONRAKER_API_KEY", key)
        result = klipsniff("analyze", moonraker.url, "--json")
        assert ("Timer too close" in result.out, key in result.out + result.err) == (True, False)


class Mock(ThreadingHTTPServer):
    """It serves `answers` by path: bytes, or a function that writes to the handler."""

    def __init__(self):
        server, self.requests = self, []
        self.answers = {"/server/info": b'{"result": {"klippy_state": "ready"}}'}

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                server.requests.append(self.path)
                answer = server.answers.get(unquote(self.path))
                if callable(answer):
                    return answer(self)
                self.send_response(404 if answer is None else 200)
                self.end_headers()
                return self.wfile.write(answer or b"")

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def result(self, path, value):
        self.answers[path] = json.dumps({"result": value}).encode()

    def files(self, root, files):
        self.result(f"/server/files/list?root={root}", [{"path": name} for name in files])
        self.answers |= {f"/server/files/{root}/{name}": content for name, content in files.items()}


@pytest.fixture
def mock():
    with Mock() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_compare_reads_every_rotated_log(mock):
    sound, faulty = (lambda second: {}), (lambda second: {"rx_error": second})
    days = {f"klippy.log.2024-07-0{day}": printing(day, faulty if day > 3 else sound) for day in range(1, 6)}
    logs = days | {"klippy.log": printing(6, faulty), "klippy.log.2024-06-30": "nonsense"}
    mock.files("logs", {name: text.encode() for name, text in logs.items()})
    result = klipsniff("compare", mock.url)
    assert result.out.startswith("The link of head got worse on 2024-07-04, with print 4.")
    assert re.fullmatch(r"klipsniff: klippy.log.2024-06-30: .*; it was left out\n", result.err)


def with_headers(status, body=b"", **headers):
    def answer(handler):
        handler.send_response(status)
        for name, value in headers.items():
            handler.send_header(name.replace("_", "-"), value)
        handler.end_headers()
        handler.wfile.write(body)

    return answer


@pytest.mark.parametrize(
    ("path", "answer", "words"),
    [
        ("/server/info", b"<html>a router</html>", "it is not Moonraker"),
        ("/server/info", lambda handler: handler.wfile.write(b"SSH-2.0\r\n"), "it is not Moonraker"),
        ("/server/info", with_headers(302, Location="http://127.0.0.1:1/"), "points to another address"),
        ("/server/info", lambda _: threading.Event().wait(1), "does not answer"),
        ("/server/files/logs/klippy.log", with_headers(200, b"Starting", Content_Length="900"), "broke off"),
        ("/server/files/logs/klippy.log", with_headers(200, Content_Length=str(5 << 30)), "which is the limit"),
        ("/server/files/list?root=logs", b'{"result": 7}', "has no klippy.log"),
        ("/machine/system_info", b" " * (9 << 20), "which is the limit"),
    ],
    ids=["a page", "no HTTP", "a redirect", "silence", "cut short", "a huge log", "an odd list", "endless JSON"],
)
def test_what_goes_wrong_is_named(mock, monkeypatch, path, answer, words):
    monkeypatch.setattr("klipsniff.remote.client._ANSWER_SECONDS", 0.5 if words == "does not answer" else 30)
    mock.files("logs", {"klippy.log": LOG.encode()})
    mock.answers[path] = answer
    assert words in klipsniff("analyze", mock.url, status=2).err


def test_a_closed_port_and_a_password_in_the_address():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        assert "does not answer" in klipsniff("doctor", f"http://{address}", status=2).err
        assert "hunter2" not in klipsniff("analyze", f"http://pi:hunter2@{address}", status=2).err


def test_the_rotated_log_is_read_only_where_it_is_needed(mock):
    after_midnight = "=============== Log rollover at Tue Dec 22 00:00:01 2026 ===============\n"
    mock.files(
        "logs",
        {"klippy.log": after_midnight.encode(), "klippy.log.2026-12-21": LOG.encode(), "klippy.log.2026-12-20": b""},
    )
    assert analyze(mock.url)["verdict"]["cause"] == "host_stalled"
    mock.answers["/server/files/logs/klippy.log"] = SOUND_LOG.encode()  # the printer was switched on again
    assert analyze(mock.url)["verdict"]["cause"] == "host_stalled"
    mock.answers["/server/files/logs/klippy.log"] = LOG.encode()
    assert len(analyze(mock.url)["failures"]) == 1


@pytest.mark.parametrize(("day", "is_used"), [(21, True), (20, False)], ids=["of this failure", "older"])
def test_the_newest_flight(mock, day, is_used):
    files = {path.name: path.read_bytes() for path in (ROOT / "tests" / "stored" / "flight-2").iterdir()}
    flight = {f"klipsniff-flights/2026-12-{day}_031430_host_stalled/{name}": content for name, content in files.items()}
    mock.files("logs", flight | {"klippy.log": LOG.encode()})
    result = analyze(mock.url)
    assert (result["verdict"]["cause"], result["capture"]["frames"] > 0) == ("host_stalled", is_used)


def test_the_servers_names_pick_no_local_path_and_no_other_endpoint(mock, tmp_path, monkeypatch):
    secret = put(tmp_path / "secret.cfg", "[mcu local]\ncanbus_uuid: 0102030405aa\n")
    escape = "../../../machine/peripherals/canbus"
    mock.files(
        "logs",
        {
            "klippy.log": LOG.encode(),
            **{f"{escape}/2026-12-21_031430_a/{name}": b"" for name in ("capture.log", "findings.json")},
        },
    )
    mock.files("config", {"printer.cfg": f"[include {secret}]\n{CONFIG}".encode()})
    mock.result("/printer/info", {"log_file": f"{tmp_path}/klippy.log", "config_file": "/etc/printer.cfg"})
    checks = {each["name"]: each["summary"] for each in analyze(mock.url)["checks"]}
    assert checks["config"] == "It has 2 CAN boards."
    assert list(tmp_path.iterdir()) == [secret]
    assert [path for path in mock.requests if "canbus" in path or ".." in path] == []


def test_the_hosts_facts(mock):
    mock.files("logs", {"klippy.log": SOUND_LOG.encode()})
    can0 = {"tx_queue_len": 10, "bitrate": 1_000_000, "driver": "gs_usb"}
    mock.result(
        "/machine/system_info",
        {"system_info": {"canbus": {"can0": can0}, "distribution": {"kernel_version": "5.10.0"}}},
    )
    mock.result("/machine/proc_stats", {"throttled_state": {"bits": 0x50000}})
    statuses = {each["name"]: each["status"] for each in analyze(mock.url)["checks"]}
    assert [statuses[name] for name in ("interface", "txqueuelen", "kernel", "power")] == ["unknown", *["warning"] * 3]
