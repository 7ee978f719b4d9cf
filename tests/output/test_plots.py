"""Plots show the true values of their span, and of the rows that pass their filter."""

import csv
import io
from unittest import mock

import numpy as np
import pytest
from support import STALLED, TOOLHEAD, decode, klipsniff


def axes_of(*arguments):
    """Those of the figure that the command would have saved, by title."""
    with mock.patch("klipsniff.output.plots.style.save") as save:
        klipsniff("plot", *arguments, "-o", "-")
    return {each.get_title("left"): each for each in save.call_args.args[0].axes}


def points(axes):
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    return {name: {(round(x, 6), round(y, 4)) for x, y in own.tolist() if y == y} for name, own in lines.items()}


def signals(*options):
    return list(
        csv.DictReader(io.StringIO(klipsniff("export", *TOOLHEAD, "--table", "signals", "-o", "-", *options).out))
    )


def test_a_short_span_shows_every_sample(small_chunks):
    span = "--start", 2.0, "--end", 2.2
    drawn = points(axes_of(*TOOLHEAD, "--plot", "signals", *span)["Acceleration"])["adxl345 x"]
    samples = signals(*span, "--where", "name == adxl345 and signal_unit == mm/s²")
    wanted = {(float(each["time"]), float(each["value"])) for each in samples if each["quantity"] == "acceleration_x"}
    assert {each for each in drawn if 2.0 <= each[0] <= 2.2} == wanted
    assert len(wanted) > 600


def test_a_dot_stands_where_its_row_does(small_chunks):
    drawn = points(axes_of(*STALLED, "--plot", "round-trip")["Ack round trip, longest"])["EBBCan"]
    rows = {
        (row["time"], round(max(row["round_trip"] * 1000, 0.1), 4))
        for row in decode(*STALLED, "--where", "node == 5 and round_trip")
    }
    assert (drawn <= rows, max(y for _, y in drawn), len(drawn) > 200) == (True, max(y for _, y in rows), True)


def test_traffic_and_the_distribution_heed_the_span_and_the_filter():
    (axes,) = axes_of(
        *STALLED, "--plot", "traffic", "--start", 12.5, "--end", 14, "--where", "kind == command"
    ).values()
    names = {row["name"] for row in decode(*STALLED, "--start", 12.5, "--end", 14, "--kind", "command")}
    assert {each.get_text() for each in axes.get_yticklabels()} == names
    (axes,) = axes_of(*STALLED, "--plot", "round-trip-distribution", "--start", 2, "--end", 3).values()
    longest = max(row["round_trip"] or 0 for row in decode(*STALLED, "--start", 2, "--end", 3, "--node", 4))
    assert axes.lines[0].get_xdata().max() == pytest.approx(longest * 1000, rel=0.01)


def test_the_table_of_signals_heeds_the_filter():
    assert signals("--name", "fan") == [each for each in signals() if each["object"] == "fan"] != []


def test_the_probes_axis_has_its_unit_and_an_empty_lane_is_left_out():
    axes = axes_of(*TOOLHEAD, "--plot", "signals", "--start", 5.9, "--end", 6.5)
    low, high = axes["Probe frequency"].get_ylim()
    assert (axes["Probe frequency"].get_ylabel(), 3 < low < high < 3.2) == ("MHz", True)
    assert not any("Findings" in title for title in axes)
    assert any("Findings" in title for title in axes_of(*TOOLHEAD, "--plot", "signals"))


def test_a_field_has_a_series_for_each_node_and_object(small_chunks):
    where = "--where", "name == queue_step and time > 14"
    (axes,) = axes_of(*STALLED, "--field", "lead_time", *where).values()
    rows = [row for row in decode(*STALLED, *where) if row["lead_time"] is not None]
    drawn = points(axes)
    assert axes.get_ylabel() == "lead_time (ms)"
    for name in {f"{row['node_name']}: {row['object_name']}" for row in rows}:
        own = {(row["time"], round(row["lead_time"] * 1000, 4)) for row in rows if name.endswith(row["object_name"])}
        assert len(drawn[name]) > 0.8 * len(own) and drawn[name] <= own


def test_a_histogram_counts_every_row():
    (axes,) = axes_of(
        *STALLED, "--field", "count", "--histogram", "--where", "object_name == extruder and interval"
    ).values()
    counts = [row["params"]["count"] for row in decode(*STALLED, "--where", "object_name == extruder and interval")]
    (stairs,) = axes.patches
    assert stairs.get_data().values.tolist() == np.histogram(counts, stairs.get_data().edges)[0].tolist()
    assert stairs.get_data().values.sum() == len(counts)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--field", "intervall"), "the nearest name is `interval`"),
        (("--field", "name"), "has a number as its `name`"),
        (("--histogram",), "needs --field"),
        (("--plot", "path", "--where", "oid"), "a filter does not apply"),
    ],
)
def test_what_cannot_be_drawn_says_why(options, words):
    assert words in klipsniff("plot", *STALLED, *options, "-o", "-", status=2).err
