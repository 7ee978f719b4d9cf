"""A real Moonraker on loopback, and a stand-in for klippy's socket."""

import contextlib
import json
import shlex
import socket
import subprocess
import threading
import urllib.request

from support import program, until

_ENDPOINTS = ["info", "list_endpoints", "objects/list", "objects/query", "objects/subscribe", "gcode/script"]


class Klippy:
    """It keeps the G-code that it is sent, and answers RESPOND and ECHO as Klipper does."""

    def __init__(self, data):
        self._data, self._clients, self._listeners = data, [], []
        self.state, self.print_state, self.has_respond = "ready", "standby", True
        self.commands, self.queries = [], 0
        (data / "comms").mkdir(exist_ok=True)
        self._server = socket.create_server(str(data / "comms" / "klippy.sock"), family=socket.AF_UNIX)
        threading.Thread(target=self._accept, daemon=True).start()

    def restart(self, state):
        clients, self._clients, self._listeners = self._clients, [], []
        for client in clients:
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
        self.state = state

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.restart("startup")

    def is_polled(self, times):
        """Wait until it has been."""
        wanted = self.queries + times
        until(lambda: self.queries >= wanted)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._server.accept()
                self._clients.append(client)
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        buffer = b""
        with client, contextlib.suppress(OSError):
            while part := client.recv(1 << 16):
                *requests, buffer = (buffer + part).split(b"\x03")
                for request in map(json.loads, requests):
                    result = self._answer(client, request["method"], request.get("params", {}))
                    client.sendall(json.dumps({"id": request["id"], "result": result}).encode() + b"\x03")

    def _answer(self, client, method, params):
        if method == "gcode/subscribe_output":
            self._listeners.append((client, params["response_template"]))
        elif method == "gcode/script":
            for line in params["script"].split("\n"):
                self._run(line)
        self.queries += method == "objects/query"
        status = {
            "webhooks": {"state": self.state, "state_message": ""},
            "print_stats": {"state": self.print_state},
            "gcode": {"commands": {"ECHO": {}} | ({"RESPOND": {}} if self.has_respond else {})},
        }
        paths = {
            "log_file": "logs/klippy.log",
            "config_file": "config/printer.cfg",
            "klipper_path": "",
            "python_path": "",
        }
        return {
            "info": status["webhooks"]
            | {"hostname": "voron"}
            | {key: str(self._data / own) for key, own in paths.items()},
            "list_endpoints": {"endpoints": _ENDPOINTS},
            "objects/list": {"objects": list(status)},
            **dict.fromkeys(("objects/query", "objects/subscribe"), {"eventtime": 1.0, "status": status}),  # noqa: RUF024
        }.get(method, {})

    def _run(self, line):
        self.commands.append(line)
        name, *words = shlex.split(line.partition(";")[0])
        params = dict(word.split("=", 1) for word in words)
        text = f"// {line}" if name == "ECHO" else f"{params.get('PREFIX', '//')} {params.get('MSG')}"
        for client, template in self._listeners:
            with contextlib.suppress(OSError):  # a Moonraker that has been stopped
                client.sendall(json.dumps(template | {"params": {"response": text}}).encode() + b"\x03")


class Moonraker:
    def __init__(self, data, trusted="127.0.0.1"):
        self._data, self._program = data, program("moonraker")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        (data / "config" / "moonraker.conf").write_text(
            f"[server]\nhost: 127.0.0.1\nport: {port}\nklippy_uds_address: {data}/comms/klippy.sock\n"
            "[machine]\nprovider: none\nvalidate_service: False\nvalidate_config: False\n"
            f"[authorization]\ntrusted_clients: {trusted}\n[announcements]\nenable_moonlight: False\n"
        )
        self.start()

    def start(self):
        self._process = subprocess.Popen([self._program, "-d", self._data], stdout=subprocess.DEVNULL)
        until(self._answers)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def _answers(self):
        assert self._process.poll() is None
        with contextlib.suppress(OSError):
            return self.get("/access/info")

    def get(self, path):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.url + path) as response:
            return response.read()

    def result(self, path):
        return json.loads(self.get(path))["result"]

    def console(self):
        return [each["message"] for each in self.result("/server/gcode_store")["gcode_store"]]

    def open_browser(self):
        """As far as Moonraker can tell: one more connection."""
        browser = socket.socket(socket.AF_UNIX)
        browser.connect(str(self._data / "comms" / "moonraker.sock"))
        return browser
