"""What the sources observed, on time axes: one for a capture with its runs of the log, and one for each other run."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from klipsniff.diagnosis.knowledge.facts import Source
from klipsniff.diagnosis.observe.ledger import Ledger
from klipsniff.diagnosis.observe.log.context import RunContext
from klipsniff.diagnosis.observe.log.examine import examine
from klipsniff.diagnosis.observe.observations import Observation, Watched
from klipsniff.diagnosis.observe.versions import known_bugs
from klipsniff.diagnosis.reason.evidence import Evidence


@dataclass(eq=False)
class ObservedSpan:
    """One capture with its runs of the log, one other run, or the host as it is now."""

    ledger: Ledger
    evidence: Evidence
    source: Source  # whose lines and times it has


def host_timeline(of_host: Sequence[Observation | Watched]) -> ObservedSpan:
    ledger = filled(Ledger(), of_host)
    return ObservedSpan(ledger, Evidence(ledger.kept(), ledger.watches, sources=[Source.HOST]), Source.HOST)


def run_timeline(context: RunContext, host: ObservedSpan | None) -> ObservedSpan:
    run = context.run
    bridges = {context.who(mcu.name): mcu.version for mcu in run.on_can() if mcu.is_bridge}
    observations, watches = examine(context)
    ledger = filled(Ledger(), [*observations, *watches, *known_bugs(run.software.kernel, bridges)])
    sources = [] if run.is_excerpt else [Source.LOG]
    return ObservedSpan(ledger, evidence_in(ledger, host, sources, may_use_can=run.may_use_can), Source.LOG)


def filled(ledger: Ledger, found: Iterable[Observation | Watched]) -> Ledger:
    for each in found:
        if isinstance(each, Watched):
            ledger.watches.append(each)
        else:
            ledger.record(each)
    return ledger


def evidence_in(
    ledger: Ledger,
    host: ObservedSpan | None,
    sources: list[Source],
    restarts: Collection[int] = (),
    may_use_can: bool = True,
) -> Evidence:
    observations = ledger.kept()
    watches = list(ledger.watches)
    if host:
        observations += host.ledger.kept()
        watches += host.ledger.watches
        sources = [*sources, Source.HOST]
    return Evidence(observations, watches, restarts, sources, may_use_can)
