"""Write the file of `doctor -o`. stored/bundle_format.py describes it, and reads it."""

import dataclasses
import json
import tempfile
import zipfile
from pathlib import Path
from typing import IO

from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.inputs import Inputs
from klipsniff.doctor.shared_frames import shareable
from klipsniff.inputs import of_a_host
from klipsniff.printer.host.state import HostState
from klipsniff.printer.log.files import log_chunks
from klipsniff.printer.redaction.config import shared_config
from klipsniff.printer.redaction.log import shared_log
from klipsniff.printer.redaction.words import Redactor, own_sentence
from klipsniff.sources.frames import Origin
from klipsniff.stored import flight_folder as flight
from klipsniff.stored.bundle_format import FORMAT_VERSION, INDEX


def save_bundle(file: IO[bytes], inputs: Inputs) -> list[str]:
    """Returns what it kept of errors that klipsniff does not know."""
    assert inputs.host
    log = inputs.log_path
    redactor = Redactor.for_this_machine(inputs.private_names)
    config = inputs.printer.config
    with tempfile.TemporaryDirectory(prefix="klipsniff-") as name:
        folder = Path(name)
        if "config" not in inputs.host.lacking:
            (folder / flight.CONFIG).write_bytes("\n".join([*shared_config(config, redactor), ""]).encode())
        if log and inputs.log:
            with (folder / flight.LOG).open("wb") as shared:
                shared.writelines(shared_log(log_chunks(log, Origin(log.name)), log.name, redactor))
        if inputs.pipeline:
            for member, content in shareable(inputs.knowledge.again(inputs.pipeline)).items():
                (folder / member).write_bytes(content)
        host = _shared_state(inputs.host, redactor)
        # The checks quote the log, so they are made again from what is shared.
        checks = Analysis(of_a_host(folder, host, config.in_doubt)).run().checks
        index = {"format": FORMAT_VERSION, "host": dataclasses.asdict(host), "checks": checks}
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(INDEX, json.dumps(index | {"order_in_doubt": config.in_doubt}, indent=2))
            for path in sorted(folder.iterdir()):
                archive.write(path, path.name)
    return list(redactor.unknown_texts)


def _shared_state(host: HostState, redactor: Redactor) -> HostState:
    return dataclasses.replace(
        host,
        flight=host.flight and Path(host.flight).name,
        config_mistakes=[redactor.names(own_sentence(each)) for each in host.config_mistakes],
        recorder_complaint=host.recorder_complaint and redactor.error(host.recorder_complaint),
        lacking={
            part: redactor.names(own_sentence(why.partition("; it starts")[0])) for part, why in host.lacking.items()
        },
    )
