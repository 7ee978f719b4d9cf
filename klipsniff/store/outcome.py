"""What is known only once a whole capture has been analysed."""

import io
import pickle
from dataclasses import dataclass
from typing import Any

from klipsniff.columns import Array
from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.knowledge import facts, findings
from klipsniff.diagnosis.summary import Summary
from klipsniff.measurements.signals.track import ToolheadTrack

# These are told apart by identity, so a pickle refers to them by name.
_CONSTANTS: dict[str, object] = {
    **{f"fact {name}": each for name, each in vars(facts).items() if isinstance(each, facts.Fact)},
    **findings.CATALOGUE,
}
_NAMES = {id(each): name for name, each in _CONSTANTS.items()}


@dataclass(frozen=True)
class Outcome:
    summary: Summary
    track: ToolheadTrack
    faults: Array  # when each outage or burst of errors began
    lost_positions: dict[str, list[float]]  # by axis: when it stopped being known

    @classmethod
    def of(cls, analysis: Analysis) -> "Outcome":
        from klipsniff.diagnosis.observe.capture.patterns import fault_times

        assert analysis.analyzer
        signals = analysis.analyzer.meters.signals
        losses = {axis: list(times) for axis, times in signals.motion.losses.items()}
        return cls(analysis.summary(), signals.track, fault_times(analysis.analyzer.ledger), losses)

    def dumped(self) -> bytes:
        _Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(self)
        return file.getvalue()

    @classmethod
    def loaded(cls, data: bytes) -> "Outcome":
        outcome: Outcome = _Unpickler(io.BytesIO(data)).load()
        return outcome


class _Pickler(pickle.Pickler):
    def persistent_id(self, each: object) -> str | None:
        return _NAMES.get(id(each))


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: Any) -> object:
        return _CONSTANTS[name]
