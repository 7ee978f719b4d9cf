"""Detectors stand apart from each other."""

import dataclasses

import pytest
from made_up import seen
from support import analyze, sample

from klipsniff.diagnosis.knowledge import facts
from klipsniff.diagnosis.knowledge.findings import Severity
from klipsniff.diagnosis.observe.ledger import Ledger
from klipsniff.diagnosis.reason import analyzer


@pytest.mark.parametrize("name", ["host-stalled", "homing-timeout", "node-unplugged", "katapult-retry"])
def test_the_order_of_the_detectors_makes_no_difference(monkeypatch, name):
    forwards = analyze(sample(name))
    monkeypatch.setattr(analyzer, "DETECTORS", analyzer.DETECTORS[::-1])
    assert analyze(sample(name)) == forwards


def test_a_finding_outlasts_the_excusing_of_its_first_observations():
    ledger = Ledger()
    observations = [ledger.record(seen(facts.REORDERED, line / 100)) for line in range(60)]
    for each in observations[:50]:
        ledger.amend(each, dataclasses.replace(each, rated=Severity.INFO))
    assert sorted((group.severity, group.count) for group in ledger.groups()) == [(0, 50), (2, 10)]
