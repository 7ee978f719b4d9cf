"""The store gives what streaming gives, is never stale, keeps to its limits, and survives its disk."""

import errno
import os
import random
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import pytest
from simulation import troubled_capture
from support import CAPTURES, COMMAND, STALLED, TOOLHEAD, decode, klipsniff, sample, seeds, text_of, until
from wire import frames_of, save, shifted, since

from klipsniff.decoding.pipeline import Pipeline
from klipsniff.store import cache, file, packing

DICTIONARIES = "--dict", CAPTURES / "lab-a.dict", "--dict", CAPTURES / "lab-b.dict"


@pytest.fixture
def decodings(small_chunks, monkeypatch):
    """It counts how often a capture is decoded."""
    count = []
    read = Pipeline.__iter__
    monkeypatch.setattr(Pipeline, "__iter__", lambda self: count.append(1) or read(self))
    return count


def answers(folder, *given):
    """All that reads from the store."""
    klipsniff("export", *given, "-o", folder / "tables")
    klipsniff("export", *given, "-o", folder / "cut.pcapng", "--where", "seq == 3")
    klipsniff("plot", *given, "-o", folder / "plot.svg", "--plot", "lead", status=None)
    printed = [klipsniff("decode", *given, *more) for more in ((), ("--frames",), ("--bytes", "--where", "recovered"))]
    return [(each.out, each.err) for each in printed], {
        path.name: path.read_bytes() for path in [*(folder / "tables").iterdir(), folder / "cut.pcapng"]
    }


@pytest.mark.parametrize("seed", seeds(8))
def test_the_stores_rows_are_the_streamed_ones(tmp_path, decodings, monkeypatch, seed):
    monkeypatch.setattr("klipsniff.decoding.pipeline._MOST_FRAMES", random.Random(seed).choice([211, 700, 3000]))
    given = save(tmp_path / "capture", troubled_capture(seed)), *DICTIONARIES
    streamed = decode(*given, "--no-cache", "--bytes")
    assert {"invalid", "foreign", "nak"} <= {row["kind"] for row in streamed}
    assert (decode(*given, "--bytes"), decode(*given, "--bytes"), len(decodings)) == (streamed, streamed, 2)
    monkeypatch.setattr("klipsniff.decoding.pipeline._MOST_FRAMES", 80_000)
    assert decode(*given, "--no-cache", "--bytes") == streamed


@pytest.mark.parametrize("given", [STALLED, TOOLHEAD], ids=["log", "samples"])
def test_every_command_asks_the_one_store(tmp_path, decodings, given):
    first = answers(tmp_path, *given)
    assert len(decodings) == 1
    assert answers(tmp_path, *given, "--no-cache") == first
    reports = [klipsniff("report", *given, "-o", "-").out for _ in range(2)]
    assert (reports[0] == reports[1], len(decodings)) == (True, 1 + 6 + 1)  # a report hides some of the config


@pytest.mark.parametrize("name", ["long-print", "toolhead"])
def test_a_store_takes_at_most_64_bytes_a_frame(small_chunks, monkeypatch, name):
    monkeypatch.setattr("klipsniff.decoding.pipeline._MOST_FRAMES", 80_000)
    klipsniff("decode", sample(name), "--config", CAPTURES / "toolhead.cfg", "--where", "line == 1")
    (kept,) = cache.kept()
    assert kept.size <= 64 * text_of(sample(name)).count("\n")


@pytest.mark.parametrize("seed", seeds(5))
def test_any_column_is_packed_without_loss(seed):
    generator = np.random.default_rng(seed)
    for _ in range(300):
        count, bits = generator.choice([0, 1, 2, 50]), int(generator.integers(0, 62))
        numbers = generator.integers(-(1 << bits), 1 << bits, count, np.int64)
        numbers = np.cumsum(numbers // 64) if generator.random() < 0.5 else numbers
        reals = np.where(
            generator.random(count) < generator.random() * 1.2 - 0.1,
            np.nan,
            numbers / generator.choice([1, 7, 1e4, 1e6]),
        )
        for column in (reals, numbers > 0, *(numbers.astype(each) for each in "bBhHiIq")):
            unpacked = packing.unpack(*packing.pack(column))
            assert unpacked.dtype == column.dtype
            np.testing.assert_array_equal(unpacked, column)


def names(*given):
    return {(row["bus"], row["node_name"], row["name"], row["inferred"]) for row in decode(*given, "--node", 5)}


@pytest.mark.parametrize("has_settled", [False, True])
def test_another_content_under_the_same_name_size_and_date(tmp_path, decodings, monkeypatch, has_settled):
    monkeypatch.setattr("klipsniff.store.freshness._SETTLED_NANOSECONDS", -1 if has_settled else 10**30)
    if not has_settled:  # as if both were written within one tick of the file system's clock
        monkeypatch.setattr("klipsniff.store.freshness._status", lambda path: (0, 0, path.stat().st_size, 0, 0))
    lines = text_of(sample("short")).splitlines(keepends=True)
    for bus in ("can1", "can7"):
        time.sleep(0.02)
        (path := tmp_path / "capture").write_text(
            "".join([*lines[:5000], lines[5000].replace("can0", bus), *lines[5001:]])
        )
        os.utime(path, (1e9, 1e9))
        assert [decode(path, "--frames", "--where", "line == 5001")[0]["bus"] for _ in range(2)] == [bus, bus]
    assert (len(decodings), len(cache.kept())) == (2, 1)


def test_another_dictionary_config_log_option_or_version(tmp_path, decodings, monkeypatch):
    capture = save(tmp_path / "capture", since(frames_of("host-stalled"), 9))
    given, log, config = tmp_path / "given.dict", tmp_path / "klippy.log", tmp_path / "printer.cfg"

    def ask(*options):
        before = len(decodings)
        found = names(capture, *options)
        assert (names(capture, *options), len(decodings)) == (found, before + 1)
        return found

    assert ("can0", None, "queue_step", True) in ask()
    assert ask("--no-infer") == {("can0", None, None, False)}
    for name in ("queue_step", "queue_hop"):
        given.write_text((CAPTURES / "lab-b.dict").read_text().replace("queue_step", name))
        assert ("can0", None, name, False) in ask("--dict", given)
    for name in ("one", "two"):
        config.write_text("[mcu]\ncanbus_uuid: 1\n[include more.cfg]\n")
        (tmp_path / "more.cfg").write_text(f"[mcu {name}]\ncanbus_uuid: 2\n")
        assert {each[1] for each in ask("--config", config)} == {name}
        log.write_text(text_of(STALLED[2]).replace("EBBCan", name))
        assert {each[1] for each in ask("--klippy-log", log)} == {name}
    decode(sample("host-stalled"))  # which remembers the dictionaries
    assert ("can0", None, "queue_step", False) in ask()
    monkeypatch.setattr("klipsniff.store.freshness.__version__", "99")
    ask()
    klipsniff("dict", "clear")
    assert ("can0", None, "queue_step", True) in ask()


def test_a_capture_that_teaches_its_own_dictionary_late_is_decoded_once(tmp_path, decodings):
    capture = save(tmp_path / "capture", since(frames_of("short"), 13.5) + shifted(since(frames_of("short"), 2, 4), 19))
    first = klipsniff("decode", capture)
    assert (klipsniff("decode", capture), len(decodings)) == (first, 1)
    klipsniff("cache", "clear")
    assert klipsniff("decode", capture) == first


def test_no_cache_and_a_small_file_leave_no_store(tmp_path, empty_home, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    klipsniff("export", sample("short"), "-o", tmp_path / "tables")
    assert cache.kept() == []
    shutil.rmtree(empty_home / ".cache")
    monkeypatch.setattr("klipsniff.store.store._KEPT_IN_MEMORY", 1000)
    monkeypatch.setattr("klipsniff.store.store.LARGE_FRAMES", 1000)
    klipsniff("export", sample("long-print"), "-o", tmp_path / "tables", "--table", "timing", "--no-cache")
    assert [*empty_home.iterdir(), *scratch.iterdir()] == []


def test_the_least_used_goes_first_and_a_person_can_see_and_clear_them(tmp_path, small_chunks, monkeypatch):
    def use(name):
        time.sleep(0.02)
        if not (tmp_path / name).exists():
            shutil.copy(sample("short"), tmp_path / name)
        decode(tmp_path / name, "--where", "line == 1")
        return [each.capture for each in cache.kept()]

    use("a")
    free = 27 * cache.kept()[0].size  # a tenth of it holds two
    monkeypatch.setattr(
        "shutil.disk_usage", lambda _: SimpleNamespace(free=free - sum(each.size for each in cache.kept()))
    )
    assert [use("b"), use("a"), use("c")] == [["a", "b"], ["b", "a"], ["a", "c"]]
    assert [line.split()[-1] for line in klipsniff("cache").out.splitlines()[:2]] == ["c", "a"]
    monkeypatch.setattr(cache, "MOST_BYTES", 100_000)
    assert "d" not in use("d")
    klipsniff("cache", "clear")
    assert cache.kept() == []
    assert klipsniff("dict", "list").out


@pytest.mark.parametrize("room", [0, 150_000])
def test_a_full_disk_costs_only_time(tmp_path, small_chunks, monkeypatch, room):
    wanted = answers(tmp_path, *STALLED, "--no-cache")
    write = file.StoreFile.write

    def failing(self, sections, frames):
        if self.size >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(self, sections, frames)

    monkeypatch.setattr(file.StoreFile, "write", failing)
    assert (answers(tmp_path, *STALLED), cache.kept()) == (wanted, [])


@pytest.mark.parametrize("seed", seeds(6))
def test_a_damaged_store_costs_only_time(tmp_path, small_chunks, seed):
    generator = random.Random(seed)
    wanted = answers(tmp_path, *STALLED)
    (kept,) = cache.kept()
    whole = kept.path.read_bytes()
    scrambled = bytearray(whole)
    for place in generator.sample(range(len(whole) - 20_000), 40):
        scrambled[place] ^= 1 << generator.randrange(8)
    for damaged in (scrambled, whole[: generator.randrange(len(whole))], b""):
        kept.path.write_bytes(damaged)
        kept.path.chmod(0o600)
        assert answers(tmp_path, *STALLED) == wanted


def test_a_store_that_others_can_write_is_not_opened(decodings):
    decode(sample("short"))
    cache.kept()[0].path.chmod(0o666)
    decode(sample("short"))
    assert len(decodings) == 2


@pytest.mark.slow
def test_a_kill_a_reader_that_leaves_and_two_commands_at_once(tmp_path):
    frames = frames_of("long-print")
    capture = save(tmp_path / "big", [each for copy in range(3) for each in shifted(frames, 220 * copy)])
    with subprocess.Popen([*COMMAND, "decode", capture], stdout=subprocess.PIPE) as leaving:
        assert b"time" in leaving.stdout.readline()
        assert not any(each.is_finished for each in cache.kept())  # so it streams
        leaving.stdout.close()
    assert (leaving.returncode, cache.kept()) == (0, [])
    with subprocess.Popen([*COMMAND, "decode", capture], stdout=subprocess.PIPE) as killed:
        until(lambda: any(each.size for each in cache.kept()))
        killed.send_signal(signal.SIGKILL)
    question = "decode", capture, "--where", "name == get_clock"
    both = [subprocess.Popen([*COMMAND, *question], stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert [each.communicate()[0] for each in both] == [klipsniff(*question, "--no-cache").out] * 2
    assert [each.is_finished for each in cache.kept()] == [True]
