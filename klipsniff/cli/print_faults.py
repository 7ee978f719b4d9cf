"""Print, as JSON, the faults of the link in the last print of a klippy.log. The service runs this."""

import json
import sys
from dataclasses import replace

from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.inputs import Settings, open_inputs
from klipsniff.printer.log.grammar import LineKind


def faults_of_the_last_print(path: str) -> list[str]:
    """Their titles."""
    with open_inputs(path, Settings(cache=False), lambda _: None) as inputs:
        if not inputs.log:
            return []
        run = inputs.log.runs[-1]
        inputs.printer.log = replace(inputs.log, runs=[run])
        summary = Analysis(inputs).run()
    # A print that is resumed starts from another position. One that began before midnight is in the log before.
    starts = [event.time for event in run.all(LineKind.PRINT_STARTED) if event.text == "0"]
    began = (starts[-1] if starts else run.start) + run.offset
    return [
        finding.title
        for finding, group in summary.on_axis()
        if group.severity and group.case.decision.bus_at_fault is not False
        if any(end > began for _, end in group.spans)
    ]


if __name__ == "__main__":
    print(json.dumps({"titles": faults_of_the_last_print(sys.argv[1])}))
