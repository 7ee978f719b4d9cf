"""install.sh, for real, in a home folder of its own."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from hosts import install_printer, put
from support import ROOT, program

from klipsniff.service import installer

ORIGIN = "https://example.org/klipsniff.git"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_update_manager_installs_the_same_libraries():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert (ROOT / "requirements.txt").read_text().splitlines()[1:] == project["dependencies"]


def test_undoing_keeps_what_the_owner_has_added_since(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    conf = put(tmp_path / "config" / "moonraker.conf", "[update_manager mainsail]\nchannel: stable\n")
    allowed = put(tmp_path / "moonraker.asvc", "crowsnest")
    installer.add_update_section(conf, "[update_manager klipsniff]\nmanaged_services: klipsniff\n")
    assert allowed.read_text().split() == ["crowsnest", "klipsniff"]
    conf.write_text(conf.read_text() + "channel: dev\n\n# mine\n[history]\n")
    allowed.write_text(allowed.read_text() + "\nsonar")
    installer.undo_additions(pytest.fail)
    assert conf.read_text() == "[update_manager mainsail]\nchannel: stable\n\n# mine\n[history]\n"
    assert allowed.read_text() == "crowsnest\nsonar"


@pytest.mark.slow
def test_it_can_be_repeated_and_undone(empty_home, tmp_path):
    clone, config = tmp_path / "klipsniff", install_printer(empty_home)
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "captures", "tests"))
    for arguments in (["init", "-q", "-b", "main"], ["remote", "add", "origin", ORIGIN]):
        subprocess.run([program("git"), "-C", clone, *arguments], check=True)
    moonraker_conf = put(config.with_name("moonraker.conf"), "[server]\r\nport: 7125")
    allowed = put(config.parent.parent / "moonraker.asvc", "crowsnest")
    before = contents(config.parent.parent)
    # With no sudo and no systemctl to be found, this cannot touch the machine's own service.
    refusing = [put(tmp_path / "bin" / name, "#!/bin/sh\nexit 1\n") for name in ("sudo", "systemctl", "tee")]
    for each in refusing:
        each.chmod(0o755)
    path = os.pathsep.join(map(str, [tmp_path / "bin", empty_home / ".local" / "bin", "/usr/bin", "/bin"]))
    environment = {name: value for name, value in os.environ.items() if name != "SUDO_USER"}
    environment |= {"PATH": path, "PYTHON": sys.executable}

    def run(*command):
        return subprocess.run(
            command, env=environment, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True
        )

    assert "add --yes" in run(clone / "install.sh").stderr
    assert contents(config.parent.parent) == before
    assert run("klipsniff", "--version").stdout.startswith("klipsniff ")
    for _ in range(2):
        run(clone / "install.sh", "--yes", "--no-service")
    assert (
        moonraker_conf.read_text().count(f"[update_manager klipsniff]\ntype: git_repo\npath: {clone}\norigin: {ORIGIN}")
        == 1
    )
    assert allowed.read_text() == "crowsnest"  # there is no service to restart
    run(clone / "install.sh", "--uninstall")
    assert contents(config.parent.parent) == before
    assert not (empty_home / "klipsniff-env").exists()
    assert list((empty_home / ".local" / "bin").iterdir()) == []
