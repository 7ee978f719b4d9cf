"""The cause and the side of every shared case. A known answer often allows several; this shows when ours changes."""

import csv
import json
from pathlib import Path

import pytest
from support import analyze, corpus

pytestmark = pytest.mark.slow

with Path(__file__).with_name("shared_answers.tsv").open() as file:
    ANSWERS = list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: answer["case"])
def test_the_answer_is_the_one_on_record(answer):
    expected_file = next(
        path
        for path in corpus("..").glob(f"{Path(answer['case']).parent}/*/expected*.json")
        if path.parent.name + path.stem.removeprefix("expected") == Path(answer["case"]).name
    )
    expected, case = json.loads(expected_file.read_text()), expected_file.parent
    arguments = [each.format(dictionaries=corpus("dictionaries"), case=case) for each in expected.get("args", [])]
    verdict = analyze(min(case.glob(expected["capture"])), *arguments)["verdict"]
    assert (str(verdict["cause"]), str(verdict["bus_at_fault"])) == (answer["cause"], answer["bus_at_fault"])
