"""Findings about blocks that no dictionary explains."""

from klipsniff.diagnosis.observe.capture.context import Context, Detector
from klipsniff.diagnosis.observe.observations import Observation
from klipsniff.diagnosis.observe.undecoded import explain_undecoded
from klipsniff.diagnosis.words import plural, sentences
from klipsniff.dictionaries.matching import DictionaryChoice
from klipsniff.measurements.meters import Measured
from klipsniff.protocol.packets import (
    NodeKey,
)


class Naming(Detector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._observed: dict[NodeKey, Observation] = {}

    def feed(self, measured: Measured) -> None:
        batch = measured.batch
        for key, rows in batch.rows_by_node.items():
            undecoded = batch.undecoded[rows]
            latest = batch.latest_choices.get(key, DictionaryChoice())
            old = self._observed.get(key)
            if not undecoded.any() and (old or not (latest.refused or latest.inferred)):
                continue
            first = int(rows[undecoded.argmax()])
            blocks = self._context.meters.traffic.nodes[key].undecoded_blocks
            choice = batch.choice(first) if undecoded.any() else latest
            fact, detail = explain_undecoded(choice)
            if blocks:
                detail = sentences(detail, f"{plural(blocks, 'block')} stayed undecoded.")
            new = Observation(fact, self._who(key), old.start if old else batch.moment(first), "", detail)
            self._observed[key] = self._amend(old, new) if old else self._record(new)
