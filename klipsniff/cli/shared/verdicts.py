"""The output of `analyze` and `doctor`."""

import argparse
import contextlib
import json
import sys

from klipsniff.diagnosis.summary import Summary


def show_verdict(summary: Summary, options: argparse.Namespace, only_checks: bool = False) -> int:
    """Returns the exit status."""
    with contextlib.suppress(BrokenPipeError):  # --check must answer even if nobody reads
        if options.json:
            print(json.dumps(summary.as_json(), indent=2))
        else:
            from klipsniff.output.text.terminal import show_summary

            show_summary(summary, sys.stdout, only_checks)
    return int(options.check and summary.verdict.cause is not None)
