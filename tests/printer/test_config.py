"""printer.cfg is read as Klipper reads it, within limits."""

import pytest
from logs import start
from support import sample, with_little_memory

from klipsniff.printer.config import Config


def config_of(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.cfg").write_text(text)
    return Config.read(folder / "printer.cfg", print)


def test_an_option_wins_over_its_saved_copy(tmp_path):
    saved = "#*# [extruder]\n#*# max_temp = 100\n#*# pid_kp = 20\n"
    config = config_of(tmp_path, printer=f"[extruder]\nmax_temp: 280\n{saved}")
    assert config.sections["extruder"] == {"max_temp": "280", "pid_kp": "20"}


def test_a_file_that_is_included_twice_is_read_twice(tmp_path):
    printer = "[include a.cfg]\n[fan]\npin: PA2\n[include a.cfg]\n"
    assert config_of(tmp_path, printer=printer, a="[fan]\npin: PA1\n").sections["fan"] == {"pin": "PA1"}


def refusal(*arguments):
    result = with_little_memory("analyze", *arguments)
    assert result.returncode == 2 and result.stderr.count("\n") == 1, result.stderr
    return result.stderr


@pytest.mark.slow
def test_a_huge_config_in_a_log_is_refused(tmp_path):
    (log := tmp_path / "klippy.log").write_text(start().replace("[mcu]\n", "[mcu]\n" + "a = 1234567\n" * 4_200_000))
    assert "larger than 8 MB" in refusal(log)


def test_a_long_chain_of_includes_is_refused(tmp_path):
    for number in range(1200):
        (tmp_path / f"{number}.cfg").write_text(f"[include {number + 1}.cfg]\n")
    assert "too many includes" in refusal(sample("short"), "--config", tmp_path / "0.cfg")


def test_a_search_through_a_loop_of_links_is_refused(tmp_path):
    (tmp_path / "printer.cfg").write_text("[include **/*.conf]\n")
    for name in "ab":
        (tmp_path / name).symlink_to(tmp_path)
    assert "leads back" in refusal(sample("short"), "--config", tmp_path / "printer.cfg")
