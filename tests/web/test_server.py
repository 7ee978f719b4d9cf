"""`klipsniff view` as a server: what it gives, to whom, and what it refuses."""

import http.client
import json
import socket
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
from pages import serving
from support import ROOT, STALLED, analyze, decode, process, sample, until


class Client:
    def __init__(self, url):
        self.url = urlsplit(url)
        (self.token,) = parse_qs(self.url.query)["token"]

    def get(self, path, headers=None, method="GET", **query):
        connection = http.client.HTTPConnection(self.url.netloc, timeout=60)
        connection.request(method, f"{path}?{urlencode({'token': self.token} | query)}", headers=headers or {})
        with connection.getresponse() as response:
            answer = response.status, response.read()
        connection.close()
        return answer

    def api(self, name, /, **query):
        return json.loads(self.get(f"/api/{name}", **query)[1])

    def whole(self):
        until(lambda: self.api("state")["progress"] is None)
        return self.api("state")


@pytest.fixture(scope="module")
def client():
    with serving(*STALLED, "--no-cache") as url:
        yield Client(url)


def test_it_listens_on_loopback_and_its_first_line_is_the_address(client):
    assert (client.url.hostname, len(client.token) >= 20) == ("127.0.0.1", True)
    assert client.whole()["title"] == analyze(*STALLED)["verdict"]["title"]
    assert client.get("/", {"Host": f"localhost:{client.url.port}"})[0] == 200
    with socket.socket() as other:
        other.bind(("127.0.0.2", client.url.port))  # which fails beside a server on all addresses


@pytest.mark.parametrize("path", ["/", "/api/state", "/api/save", "/nothing"])
def test_it_gives_nothing_to_a_stranger(client, path):
    strangers = [{"token": each} for each in ("", client.token[:-1], client.token + "a", "\u00e9")]
    strangers += [{"headers": {"Host": each}} for each in ("evil.example", "localhost.evil.example", "10.0.0.1")]
    strangers += [{"headers": {"Origin": each}} for each in ("http://evil.example", "null", "http://127.0.0.1:1")]
    for each in strangers:
        assert client.get(path, **each) == (403, b"Open the whole address that klipsniff printed, with its token.\n")


def test_it_only_reads_and_has_no_path_to_a_file(client):
    assert {client.get("/api/state", method=each)[0] for each in ("POST", "PUT", "DELETE", "OPTIONS")} == {405}
    paths = "/page.html", "/../pyproject.toml", "/%2e%2e/README.md", f"/{ROOT}/README.md", "/api/__class__", "/api/../x"
    assert {client.get(path)[0] for path in paths} == {404}


@pytest.mark.parametrize(
    ("name", "query", "reason"),
    [
        ("rows", {"list": "messages", "start": 0, "count": 10**9}, "count must be"),
        ("rows", {"list": "messages", "start": "nan", "count": 1}, "start must be"),
        ("rows", {"list": "../x", "start": 0, "count": 1}, "no such list"),
        ("rows", {"list": "messages", "start": 0, "count": 1, "filter": "(" * 5000}, ""),
        ("series", {"start": 0, "end": 1, "width": 10**9}, "width must be"),
        ("series", {"start": 5, "end": 5, "width": 100}, "end must be"),
        ("field", {"name": "nothing", "start": 0, "end": 1, "width": 100}, "nothing here is called"),
        ("position", {"list": "messages", "field": "params", "value": 1}, "field must be"),
        ("save", {"list": "log", "format": "pcapng"}, "a cut needs frames"),
    ],
)
def test_a_bad_request_is_refused_with_its_reason(client, name, query, reason):
    client.whole()
    assert reason in client.api(name, **query)["reason"]


def test_the_widest_and_the_narrowest_span_cost_little(client):
    lanes = [each["title"] for each in client.whole()["lanes"]]
    for start, end in ((-1e10, 1e10), (15.25, 15.250002), (9e9, 9e9 + 1)):
        for lane in lanes[:5]:
            status, body = client.get("/api/series", start=start, end=end, width=4000, lane=lane)
            assert (status, len(body) < 2_000_000) == (200, True)
    assert client.api("detail", key=10**14) == {}


@pytest.mark.slow
def test_no_regular_expression_and_no_idle_client_hangs_it(client):
    with socket.create_connection((client.url.hostname, client.url.port)) as idle:
        idle.sendall(b"GET /api/state HTTP/1.1\r\nHost: local")
        answer = client.api("rows", list="log", start=0, count=1, filter='text matches "^(.*)*(.*)*;;;"')
        assert "takes too long" in answer["reason"]
        assert client.api("rows", list="messages", start=0, count=0)["stop"] == len(decode(*STALLED))


def test_the_history_of_a_live_bus_is_bounded(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import klipsniff.store.history as own\nown.MOST_CHUNKS = 2\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with serving("--replay", sample("short"), "--speed", 8) as url:
        client = Client(url)
        assert client.whole()["title"] == "No fault found"
        found = client.api("rows", list="messages", start=0, count=1)
        total = len(decode(sample("short")))
        assert 0 < found["stop"] < total / 2
        assert found["rows"][0]["key"] == total - found["stop"]


@pytest.mark.parametrize("name", ["doctor-2.zip", "flight-3", "annotated-2.pcapng", "cut-1.asc"])
def test_it_takes_what_analyze_takes(name):
    stored = ROOT / "tests" / "stored" / name
    with serving(stored) as url:
        assert Client(url).whole()["title"] == analyze(stored)["verdict"]["title"]


def test_what_cannot_be_served_gets_an_error_and_no_address(client, tmp_path):
    (junk := tmp_path / "junk").write_text("no capture\n")
    for arguments, words in (
        ([junk, "--port", 0], "junk"),
        ([sample("short"), "--port", client.url.port], f"cannot listen on 127.0.0.1, port {client.url.port}"),
        ([], "name a capture"),
    ):
        result = process("view", *arguments, "--no-browser", text=True)
        assert (result.returncode, result.stdout, words in result.stderr) == (2, "", True), result.stderr
