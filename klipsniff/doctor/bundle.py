"""Write the file of `doctor -o`. bundle_format.py describes it, and reads it."""

import dataclasses
import io
import json
import zipfile
from pathlib import Path
from typing import IO

from klipsniff.diagnosis.inputs import Inputs
from klipsniff.diagnosis.summary import Summary
from klipsniff.doctor.bundle_format import FORMAT_VERSION, INDEX
from klipsniff.doctor.shared_frames import shareable
from klipsniff.live import flight_folder as flight
from klipsniff.printer.redaction import Redactor


def save_bundle(file: IO[bytes], inputs: Inputs, log: Path | None, summary: Summary) -> None:
    redactor, printer, host = Redactor.for_this_machine(), inputs.knowledge.printer, inputs.host
    assert host
    lacking = {part: redactor.text(why) for part, why in host.lacking.items()}
    state = dataclasses.replace(host, flight=host.flight and Path(host.flight).name, lacking=lacking)
    checks = [each | {key: redactor.text(each[key]) for key in ("summary", "advice")} for each in summary.checks or ()]
    index = {"format": FORMAT_VERSION, "host": dataclasses.asdict(state), "checks": checks}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(INDEX, json.dumps(index | {"order_in_doubt": printer.config.in_doubt}, indent=2))
        if "config" not in state.lacking:
            archive.writestr(flight.CONFIG, "\n".join(redactor.config(printer.config)) + "\n")
        if log and printer.log:
            with io.TextIOWrapper(archive.open(flight.LOG, "w"), "utf-8", newline="") as member:
                member.writelines(f"{line}\n" for line in redactor.log(log))
        if inputs.pipeline:
            for name, content in shareable(inputs.knowledge.again(inputs.pipeline)).items():
                archive.writestr(name, content)
