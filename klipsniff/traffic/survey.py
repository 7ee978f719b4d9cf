"""From any inputs to their traffic report."""

from collections.abc import Iterable, Sequence

from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.observe.log.records import bus_record
from klipsniff.errors import KlipsniffError
from klipsniff.printer.printer import Printer
from klipsniff.store.filters.filter import Filter
from klipsniff.store.question import Question
from klipsniff.store.store import Store
from klipsniff.traffic.headroom import SENSORS, Addition, Twin
from klipsniff.traffic.of_capture import Survey
from klipsniff.traffic.of_log import log_traffic, no_traffic
from klipsniff.traffic.results import TrafficReport


def additions(names: Iterable[str], printer: Printer) -> list[Addition]:
    """From the words of --add: a kind of sensor, or a board to have twice."""
    added: list[Addition] = []
    for name in names:
        try:
            board = f"board {name}" if name.isdigit() else name
            added.append(SENSORS.get(name) or Twin(f"a second board like {board}", printer.selector(name)))
        except KlipsniffError as reason:
            raise KlipsniffError(f"--add takes {', '.join(SENSORS)} or a board; {reason}") from None
    return added


def traffic_of(inputs: Inputs, store: Store | None, filter: Filter, added: Sequence[Addition] = ()) -> TrafficReport:
    if store:
        question = Question.to(store, filter)
        survey = Survey(inputs.origin, filter, added)
        for rows in question.by_chunk(store.chunks()):
            survey.add(rows)
        if mistake := question.mistake():
            raise mistake
        return survey.report()
    if not (log := inputs.log):
        return no_traffic("There is no capture and no log.")
    names = dict.fromkeys(mcu.interface for run in log.runs for mcu in run.mcus.values() if mcu.interface)
    return log_traffic(log, [bus_record(log, name, inputs.bitrate) for name in names], filter, added)
