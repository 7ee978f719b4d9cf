import re
import subprocess

import pytest
from hosts import install_printer
from support import klipsniff, program


@pytest.fixture
def unit(host, monkeypatch):
    host.command("systemctl", "")
    host.file("bin/sudo", '#!/bin/sh\nexec "$@"\n').chmod(0o755)
    host.file("run/systemd/system/mark", "")
    monkeypatch.setattr("klipsniff.service.unit._SECONDS_TO_FAIL", 0)
    monkeypatch.setenv("USER", "daemon")
    return host.file("etc/systemd/system/other", "").with_name("klipsniff.service")


def test_it_shows_what_it_writes_and_takes_it_away_again(host, unit):
    config = install_printer(host.home)
    shown = klipsniff("service", "install", "--dry-run").out
    assert not unit.exists()
    assert klipsniff("service", "install").out == shown
    assert shown.endswith(unit.read_text())
    logs = config.parent.parent / "logs"
    assert (
        f"service run can0 --flight-recorder {logs}/klipsniff-flights --config {config} --klippy-log {logs}/" in shown
    )
    klipsniff("service", "remove")
    assert not unit.exists()
    calls = (host.root / "calls").read_text()
    assert re.search(
        "enable klipsniff.service\nsystemctl restart klipsniff.service\n.*systemctl disable --now", calls, re.S
    )
    assert "not installed" in klipsniff("service", "remove").err


def test_a_refusal_is_reported(host, unit):
    install_printer(host.home)
    host.command("systemctl", "", status=1)
    assert "systemctl daemon-reload` failed" in klipsniff("service", "install", status=2).err


def test_systemd_accepts_the_unit_whatever_the_paths(host, unit):
    install_printer(host.home, 'my "100%" $HOME_data')
    klipsniff("service", "install")
    assert '/my \\"100%%\\" $$HOME_data/config/printer.cfg"' in unit.read_text()
    done = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_it_says_what_the_service_does_and_how_it_is(host, unit):
    install_printer(host.home).parent.with_name("logs").joinpath("klippy.log").unlink()
    host.link(up=False)
    result = klipsniff("service", "install")
    assert ("add --no-notify" in result.out, "can0 is not up, so it waits" in result.err) == (True, True)
    assert "/logs/klippy.log\n" in unit.read_text()
    assert "RESPOND" not in klipsniff("service", "install", "--no-notify").out
    assert " --no-notify\n" in unit.read_text()
    host.unit("loaded", "activating", "auto-restart")
    assert "it has stopped" in klipsniff("service", "install", status=2).err
