"""What a user is told about dictionaries while a capture is decoded."""

from collections.abc import Iterator

from klipsniff.decoding.pipeline import Batch
from klipsniff.diagnosis.knowledge.advice import GET_DICTIONARY
from klipsniff.diagnosis.observe.undecoded import explain_undecoded
from klipsniff.diagnosis.words import sentences


class DictionaryNotices:
    """Says which dictionary each node got and, once, how to get one where there is none."""

    def __init__(self) -> None:
        self._said: set[object] = set()

    def feed(self, batch: Batch) -> Iterator[str]:
        for about, text in self._all(batch):
            if about not in self._said:
                self._said.add(about)
                yield text

    def _all(self, batch: Batch) -> Iterator[tuple[object, str]]:
        for key in batch.rows_by_node:
            choice = batch.latest_choices.get(key)
            if choice and choice.inferred:
                if choice.refused:
                    yield (key, choice.refused), f"node {key.node}: {explain_undecoded(choice)[1]}"
                yield (key, choice.source), f"node {key.node}: the names marked as inferred come from no dictionary"
            elif choice and choice.source and not choice.own:
                yield (key, choice.source), f"node {key.node}: using the dictionary from {choice.source}"
        for key, rows in batch.rows_by_node.items() if batch.undecoded.any() else ():
            for row in rows[batch.undecoded[rows]][:1].tolist():
                fact, detail = explain_undecoded(batch.choice(row))
                advice = "" if fact in self._said else GET_DICTIONARY
                self._said.add(fact)
                title = f"{fact.title.format(who=f'node {key.node}')}."
                text = sentences(title, detail, "Some blocks show as undecoded.", advice)
                yield (key, fact), f"{fact.finding and fact.finding.code}: {text}"
