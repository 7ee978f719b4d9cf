"""Every row of the table of causes behaves as causes.tsv says. That file is the table's reviewed copy."""

import csv
import itertools
from pathlib import Path

import pytest
from made_up import FACTS, NOW, absent, decided, seen, symptom

from klipsniff.diagnosis.causes import CAUSES
from klipsniff.diagnosis.decision import CauseStatus

SIDES = {"yes": True, "no": False, "either": None}
with Path(__file__).with_name("causes.tsv").open() as file:
    TABLE = {
        name: list(rows)
        for name, rows in itertools.groupby(csv.DictReader(file, delimiter="\t"), lambda row: row["symptom"])
    }


def needs(row, hold=True):
    names = [] if row["needs"] == "-" else row["needs"].split()
    return [(seen if name.startswith("!") != hold else absent)(FACTS[name.lstrip("!")]) for name in names]


def test_every_fault_and_symptom_has_its_rows():
    assert {FACTS[name] for name in TABLE} == CAUSES.keys() == {fact for fact in FACTS.values() if fact.finding}


@pytest.mark.parametrize("name", TABLE)
def test_each_row_of_a_symptom(name):
    first = symptom(FACTS[name])
    assert len(decided(first).rows) == len(TABLE[name])
    for place, row in enumerate(TABLE[name]):

        def weighed(*items, place=place):
            return next(each for each in decided(first, *items).rows if each.cause is CAUSES[first.fact][place])

        sign = [seen(FACTS[row["sign"]])] if row["sign"] not in ("-", name) else []
        found = weighed(*sign, *needs(row))
        assert (found.cause.sign, found.cause.is_bus) == (FACTS.get(row["sign"]), SIDES[row["bus"]]), row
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
