"""A command's result on standard output: in words, or as JSON."""

import argparse
import contextlib
import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from klipsniff.diagnosis.summary import Summary
from klipsniff.output.document import Document


def show_verdict(summary: Summary, options: argparse.Namespace, only_checks: bool = False) -> int:
    """Returns the exit status."""
    with contextlib.suppress(BrokenPipeError):  # --check must answer even if nobody reads
        if options.json:
            print(json.dumps(summary.as_json(), indent=2))
        else:
            from klipsniff.output.text.terminal import show_summary

            show_summary(summary, sys.stdout, only_checks)
    return int(options.check and summary.verdict.cause is not None)


def show_result(result: Any, document_of: Callable[[Any], Document], options: argparse.Namespace) -> None:
    """`result` is a dataclass."""
    from klipsniff.output.markdown import markdown_of
    from klipsniff.output.text.terminal import show_document

    if options.json:
        print(json.dumps(asdict(result), indent=2))
    elif options.format == "markdown":
        sys.stdout.write(markdown_of(document_of(result)))
    else:
        show_document(document_of(result), sys.stdout)
