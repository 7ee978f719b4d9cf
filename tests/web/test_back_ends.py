"""A report filters and dissects in JavaScript. Its answers, and the server's, must be those of `decode`."""

import random

import pytest
from support import STALLED, TOOLHEAD, decode, klipsniff, sample, seeds

SAMPLES = [TOOLHEAD, STALLED, (sample("reordered-by-kernel"),), (sample("katapult-retry"),)]
TESTS = [
    *("name == queue_step", "name != get_clock", "kind in {ack, nak}", "node == 0x5", "interval > 1e4", "add <= -3"),
    *(
        "count in {1..3, 50}",
        "lead_time < 200ms",
        "round_trip >= 300us",
        "time > 2.5s",
        "retransmit",
        "oid",
        "seq == 3",
    ),
    *(
        'name contains "clock"',
        'name matches "^tr.*e$"',
        "object_name == extruder",
        "signal_value > 30",
        "params.oid < 3",
    ),
    *("direction == to_node", "detail.register", 'write contains "05"', "value != 0", 'node_name > "a"', "reply_time"),
]
MISTAKES = ["and", "(oid", "oid ==", "oid = 3", "nme == 3", 'name == "a', 'name matches "("', "oid in {1,", "oid 3"]
MISTAKES += ["node == mcu", "kind == acks", "lead_time < 5min", "not", "oid == 1 or or"]


def some_filter(generator, depth=0):
    if depth > 2 or generator.random() < 0.3:
        return generator.choice(TESTS)
    left, right = some_filter(generator, depth + 1), some_filter(generator, depth + 1)
    return generator.choice(["{} and {}", "{} or {}", "({} || {})", "not ({}) && {}", "!({}) or {}"]).format(
        left, right
    )


def all_rows(page, name, text=""):
    rows = []
    while len(rows) < (found := page.ask("rows", name, text, len(rows), 3000))["stop"]:
        rows += found["rows"]
    return rows


def is_hidden(row):
    return "(hidden)" in row.get("params", {}).values()


@pytest.mark.slow
@pytest.mark.parametrize("arguments", SAMPLES, ids=lambda each: each[0].name)
def test_rows_and_frames_are_those_of_decode(page, arguments):
    page.open(*arguments)
    for got, wanted in zip(all_rows(page, "messages"), decode(*arguments), strict=True):
        if is_hidden(got):
            assert page.command == "report"
            assert got["name"] == "identify_response" or got["kind"] in ("katapult", "undecoded")
            wanted["params"]["data"] = "(hidden)"
        assert {name: got[name] for name in wanted} == wanted
    for got, wanted in zip(all_rows(page, "frames"), decode(*arguments, "--frames"), strict=True):
        del wanted["completes"]  # the page has only their names
        if page.command == "report":
            del wanted["data"]  # some are blanked
        assert {name: got[name] for name in wanted} == wanted


@pytest.mark.parametrize("seed", seeds(3))
def test_a_filter_means_what_it_does_in_decode(page, seed):
    page.open(*TOOLHEAD)
    generator = random.Random(seed)
    for text in (some_filter(generator) for _ in range(12)) if seed else TESTS[::3]:
        wanted = decode(*TOOLHEAD, "--where", text)
        found = page.ask("rows", "messages", text, 0, 200)
        assert (found["stop"], [row["line"] for row in found["rows"]]) == (
            len(wanted),
            [row["line"] for row in wanted[:200]],
        ), text


@pytest.mark.slow
def test_a_mistake_is_found_at_the_same_place(page):
    page.open(*TOOLHEAD)
    for text in MISTAKES:
        caret = klipsniff("decode", *TOOLHEAD, "--where", text, status=2).err.splitlines()[-1]
        assert page.ask("rows", "messages", text, 0, 1)["refused"][0] == caret.index("^") - 2, text


@pytest.mark.slow
@pytest.mark.parametrize("arguments", SAMPLES, ids=lambda each: each[0].name)
@pytest.mark.parametrize("page", ["report"], indirect=True)
def test_a_report_dissects_as_the_server_does(page, arguments):
    def shape(fields):
        return [
            (*(each[key] for key in ("name", "value", "start", "stop")), shape(each["children"])) for each in fields
        ]

    page.open(*arguments)
    rows = all_rows(page, "messages")
    blocks = {row["block"] for row in rows if is_hidden(row)}
    kinds = {
        (row["kind"], row["name"], row["recovered"], row["retransmit"]): row["key"]
        for row in rows
        if row["block"] not in blocks
    }
    in_report = [page.ask("detail", key) for key in kinds.values()]
    page.command = "view"
    page.open(*arguments)
    for key, got in zip(kinds.values(), in_report, strict=True):
        wanted = page.ask("detail", key)
        assert (got["places"], shape(got["fields"])) == (wanted["places"], shape(wanted["fields"]))
    assert len(kinds) > 3
