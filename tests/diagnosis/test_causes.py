"""Every row of the table of causes behaves as causes.tsv says. That is a copy of the table, so no change goes unseen.

It has a line for each row, in the table's order:

    symptom, sign   names in facts.py; "-" is a row with no sign
    code            the finding code that the cause gets
    bus             yes, no or either
    needs           facts that must be seen; with "!", facts that must be absent
    reason          the row's name in a verdict, which is a promise; "-" is the row that stands for any other cause
    rare            yes, if it counts only where its sign was seen
    within          seconds after its end in which the sign still counts
"""

import csv
import difflib
import itertools
from pathlib import Path

import pytest
from made_up import FACTS, NOW, absent, decided, seen, symptom

from klipsniff.diagnosis.knowledge.causes import CAUSES
from klipsniff.diagnosis.reason.decision import CauseStatus

NAMES = {fact: name for name, fact in FACTS.items()}
SIDES = {"yes": True, "no": False, "either": None}
with Path(__file__).with_name("causes.tsv").open() as file:
    TABLE = {
        name: list(rows)
        for name, rows in itertools.groupby(csv.DictReader(file, delimiter="\t"), lambda row: row["symptom"])
    }


def needs(row, hold=True):
    names = [] if row["needs"] == "-" else row["needs"].split()
    return [(seen if name.startswith("!") != hold else absent)(FACTS[name.lstrip("!")]) for name in names]


def line_for(fact, cause):
    needs = [NAMES[each] for each in cause.needs] + [f"!{NAMES[each]}" for each in cause.unless]
    sign, within, finding = "-", "-", fact.finding
    if cause.sign:
        sign, finding = NAMES[cause.sign], cause.sign.finding or finding
        within = str(cause.sign.lasts if cause.within is None else cause.within)
    side = next(word for word, is_bus in SIDES.items() if is_bus is cause.is_bus)
    return "\t".join(
        [
            NAMES[fact],
            sign,
            finding.code,
            side,
            " ".join(needs) or "-",
            cause.reason or "-",
            "yes" if cause.only_if_seen else "no",
            within,
        ]
    )


def test_every_fact_with_a_finding_has_an_entry_in_causes():
    assert {NAMES[fact] for fact in CAUSES} == {name for name, fact in FACTS.items() if fact.finding}
    assert TABLE.keys() <= {NAMES[fact] for fact in CAUSES}


@pytest.mark.parametrize("name", [NAMES[fact] for fact in CAUSES])
def test_each_row_of_a_symptom(name):
    pinned = ["\t".join(row.values()) for row in TABLE.get(name, [])]
    actual = [line_for(FACTS[name], cause) for cause in CAUSES[FACTS[name]]]
    if changes := list(difflib.unified_diff(pinned, actual, "causes.tsv", "causes.py", lineterm="", n=1)):
        pytest.fail("\n".join(["If this change is meant, make it in causes.tsv too:", *changes]), pytrace=False)
    first = symptom(FACTS[name])
    assert len({row["reason"] for row in TABLE[name]}) == len(TABLE[name])
    assert len(decided(first).rows) == len(TABLE[name])
    for place, row in enumerate(TABLE[name]):

        def weighed(*items, place=place):
            return next(each for each in decided(first, *items).rows if each.cause is CAUSES[first.fact][place])

        sign = [seen(FACTS[row["sign"]])] if row["sign"] not in ("-", name) else []
        found = weighed(*sign, *needs(row))
        if sign:
            assert weighed(*needs(row)).status is (
                CauseStatus.RULED_OUT if row["rare"] == "yes" else CauseStatus.POSSIBLE
            )
        assert found.status is (CauseStatus.POSSIBLE if row["sign"] == "-" else CauseStatus.SHOWN), row
        if row["sign"] != "-":
            assert (found.sign.observation.fact.finding or first.type).code == row["code"], row
        for place_of_need, failing in enumerate(needs(row, hold=False)):
            others = [each for at, each in enumerate(needs(row)) if at != place_of_need]
            assert weighed(*sign, *others).unknown == [failing.fact], row
            if failing.fact is not found.cause.side_effect_of:
                wanted = CauseStatus.RULED_OUT if row["sign"] == "-" else CauseStatus.SUSPECTED
                assert weighed(*sign, failing, *others).status is wanted, row
        if sign and (within := float(row["within"])) < 1000:
            assert weighed(seen(sign[0].fact, NOW - within + 0.001), *needs(row)).status is CauseStatus.SHOWN, row
            assert weighed(seen(sign[0].fact, NOW - within - 0.01), *needs(row)).status is not CauseStatus.SHOWN, row
