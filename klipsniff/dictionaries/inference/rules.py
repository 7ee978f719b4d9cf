"""The behaviour that earns each name.

A rule gets every appearance of an id whose parameters already have the right number and ranges. Ids keep a pattern from
build to build, so a place in that pattern may stand in for part of the evidence, and never for all of it.
"""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence

from klipsniff.clock_wrap import CLOCK_WRAP
from klipsniff.dictionaries.inference import shapes
from klipsniff.dictionaries.inference.shapes import Shape
from klipsniff.dictionaries.inference.window import Occurrence, RecentTraffic, share

Rule = Callable[[RecentTraffic, int, list[Occurrence]], bool]

# Times are in seconds.
_CLOCK_PERIOD = 0.984
_STATUS_PERIOD = 1.0
_STATS_PERIOD = 5.0
_ANALOG_PERIODS = (0.3, 0.015)  # of temperatures, and of buttons
_REPLY = 0.1  # on a busy wire
_MOST = 0.75  # the rest may have been held up, or have come after a shutdown
_SUMSQ_BASE = 256
_LARGEST_PWM = 32768


def _is_at(window: RecentTraffic, number: int, anchor: Shape, *distances: int) -> bool:
    return (own := window.known.number(anchor)) is not None and number - own in distances


def _by_oid(occurrences: list[Occurrence]) -> list[list[Occurrence]]:
    groups = defaultdict(list)
    for each in occurrences:
        groups[each.values[0]].append(each)
    return list(groups.values())


def _comes_every(occurrences: Sequence[Occurrence], period: float, doubt: float) -> bool:
    gaps = [later.time - earlier.time for earlier, later in itertools.pairwise(occurrences)]
    return share(abs(gap - period) < doubt for gap in gaps) >= 0.5


def ticks_a_second(occurrences: list[Occurrence]) -> float | None:
    """The rate at which a number grows, if it does so evenly."""
    steps = [
        ((later.values[0] - earlier.values[0]) % CLOCK_WRAP, later.time - earlier.time)
        for earlier, later in itertools.pairwise(occurrences)
        if 0.5 < later.time - earlier.time < 3
    ]
    rate = statistics.median(ticks / gap for ticks, gap in steps) if len(steps) >= 2 else 0
    even = [(ticks, gap) for ticks, gap in steps if abs(ticks - gap * rate) < rate * 0.02]
    if not 1e6 < rate < 2e9 or len(even) < max(2, len(steps) / 2):
        return None
    return sum(ticks for ticks, _ in even) / sum(gap for _, gap in even)


def _keeps_period(occurrences: list[Occurrence], period: float) -> bool:
    gaps = [later.time - earlier.time for earlier, later in itertools.pairwise(occurrences)]
    return len(gaps) >= 2 and abs(statistics.median(gaps) - period) < 0.03


def _clock(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    return bool(ticks_a_second(occurrences)) and _keeps_period(occurrences, _CLOCK_PERIOD)


def _asks_for(reply: Shape) -> Rule:
    return lambda window, _, occurrences: (
        len(occurrences) >= 2 and _is_answered_by(window, occurrences, window.occurrences(reply))
    )


def _is_answered_by(window: RecentTraffic, asked: list[Occurrence], replies: list[Occurrence]) -> bool:
    """A reply carries the sequence number after its question's, which tells two polls apart however close they are."""
    heard = [each for each in asked if replies and each.time < replies[-1].time + _REPLY]
    times: defaultdict[int, list[float]] = defaultdict(list)
    for reply in replies:
        times[window.blocks[reply.block].raw[1] & 15].append(reply.time)
    answers = ((each, times[(window.blocks[each.block].raw[1] + 1) & 15]) for each in heard)
    return share(any(abs(time - each.time) < _REPLY for time in own) for each, own in answers) > _MOST


def _canbus_status(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    rising = all(
        new >= old for a, b in itertools.pairwise(occurrences) for old, new in zip(a.values[:3], b.values, strict=False)
    )
    polled = any(
        _is_answered_by(window, asked, occurrences) for _, asked in window.candidates(shapes.GET_CANBUS_STATUS)
    )
    return rising and _keeps_period(occurrences, _STATUS_PERIOD) and polled


def _stats(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    most = (window.known.frequency or 0) * _STATS_PERIOD * 1.5
    # A sum of squares is never less than the square of the sum over the count.
    sound = all(
        total < most and (squares >= 0xFFFFFFFF or squares * _SUMSQ_BASE * count >= total * total)
        for count, total, squares in (each.values for each in occurrences)
    )
    return sound and (
        _comes_every(occurrences, _STATS_PERIOD, 0.25)
        if len(occurrences) > 1
        else _is_at(window, number, shapes.CLOCK, -2)
    )


def _analog(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    periods = []
    for own in _by_oid(occurrences):
        steps = [(later.values[1] - earlier.values[1]) % CLOCK_WRAP for earlier, later in itertools.pairwise(own)]
        if len(steps) >= 2:
            step = statistics.mode(steps)
            periods.append(period := step / (window.known.frequency or 1))
            ahead = share(-_REPLY < window.lead(each.time, each.values[1]) < period + 0.02 for each in own)
            if not step or share(each % step == 0 for each in steps) < _MOST or ahead < 0.5:
                return False
    return any(abs(period / usual - 1) < 0.01 for period in periods for usual in _ANALOG_PERIODS)


def _steps(_: RecentTraffic, __: int, occurrences: list[Occurrence]) -> bool:
    """One run of steps ends at about the speed at which the next begins."""
    joints = [
        0.5 < (interval + add * (count - 1) + 1) / (later.values[1] + 1) < 2
        for own in _by_oid(occurrences)
        for earlier, later in itertools.pairwise(own)
        for _, interval, count, add in [earlier.values]
    ]
    changing = {tuple(each.values) for each in occurrences if each.values[2] > 1 and each.values[3]}
    return len(joints) >= 5 and share(joints) >= 0.5 and len(changing) >= 3


def _direction(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    step = window.known.number(shapes.STEP)
    afters = ((each, window.after(each)) for each in occurrences)
    followed = [after[:2] == [step, each.values[0]] for each, after in afters if after]
    turns = len(occurrences) >= 3 and len({each.values[1] for each in occurrences}) == 2
    return share(followed) >= 0.5 and (turns or _is_at(window, number, shapes.STEP, -1))


def _is_now(window: RecentTraffic, each: Occurrence, place: int, ahead: float = 0.01) -> bool:
    return -0.3 < window.lead(each.time, each.values[place]) < ahead


def _trsync_state(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    armed = [each for each in occurrences if each.values[1]]
    quick = share(later.time - earlier.time < 0.1 for earlier, later in itertools.pairwise(armed))
    return len(armed) >= 5 and quick > _MOST and share(_is_now(window, each, 3) for each in armed) > 0.9


def _of_a(window: RecentTraffic, owner: str, occurrences: list[Occurrence], place: int = 0) -> bool:
    return any(each.values[place] in window.known.oids(owner) for each in occurrences)


def _trsync_timeout(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    ahead = share(each.values[1] > 255 and _is_now(window, each, 1, ahead=0.5) for each in occurrences)
    return len(occurrences) >= 5 and _of_a(window, "trsync", occurrences) and ahead > _MOST


def _trsync_trigger(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    def is_confirmed(each: Occurrence) -> bool:
        states = window.between(shapes.TRSYNC_STATE, each.time, each.time + _REPLY)
        return any(state.values[:2] == [each.values[0], 0] and not state.values[3] for state in states)

    return all(each.values[1] for each in occurrences) and share(map(is_confirmed, occurrences)) >= 0.5


def _trsync_start(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    def is_obeyed(each: Occurrence) -> bool:
        oid, _, ticks, _ = each.values
        states = [
            state for state in window.between(shapes.TRSYNC_STATE, each.time, each.time + 5) if state.values[0] == oid
        ]
        steps = [
            (later.values[3] - earlier.values[3]) % CLOCK_WRAP for earlier, later in itertools.pairwise(states[:12])
        ]
        return bool(steps) and abs(statistics.median(steps) - ticks) < ticks / 10

    return share(map(is_obeyed, occurrences)) >= 0.5


def _stop_on_trigger(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
    def follows_start(each: Occurrence) -> bool:
        starts = window.between(shapes.TRSYNC_START, each.time - 0.01, each.time)
        return any(start.values[0] == each.values[1] and start[2:] < each[2:] for start in starts)

    directly = any(before and before[0] is shapes.TRSYNC_START for before in map(window.before, occurrences))
    return directly and all(map(follows_start, occurrences)) and _of_a(window, "stepper", occurrences)


def _endstop_home(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    begun = [each for each in occurrences if any(each.values[1:])]
    if begun:
        due = all(-0.3 < window.lead(each.time, each.values[1]) < 5 and each.values[3] for each in begun)
        return due and _of_a(window, "trsync", begun, place=6)
    ends = all(window.between(shapes.TRSYNC_STATE, each.time - _REPLY, each.time + _REPLY) for each in occurrences)
    return ends and _is_at(window, number, shapes.TRSYNC_TIMEOUT, -3)


def _question(owner: str, answer: Shape) -> Rule:
    """A command with only an oid, which that object answers."""

    def rule(window: RecentTraffic, _: int, occurrences: list[Occurrence]) -> bool:
        replies = [window.occurrences(answer), *(own for _, own in window.candidates(answer))]
        return _of_a(window, owner, occurrences) and any(_echo(occurrences, own) for own in replies)

    return rule


def _answer(question: Shape) -> Rule:
    return lambda window, _, occurrences: _echo(window.occurrences(question), occurrences)


def _echo(asked: list[Occurrence], replies: list[Occurrence]) -> bool:
    def is_asked_for(reply: Occurrence) -> bool:
        return any(each.values[0] == reply.values[0] and abs(reply.time - each.time) < _REPLY for each in asked)

    return share(map(is_asked_for, replies)) > _MOST


def _reset_step_clock(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    def follows_position(each: Occurrence) -> bool:
        positions = window.between(shapes.POSITION, each.time - 0.5, each.time)
        return not each.values[1] and any(position.values[0] == each.values[0] for position in positions)

    # A direction of 0 looks the same.
    told_apart = window.known.number(shapes.DIRECTION) is not None or _is_at(window, number, shapes.STEP, -2)
    return told_apart and all(map(follows_position, occurrences))


def _is_scheduled(window: RecentTraffic, occurrences: list[Occurrence]) -> bool:
    return share(each.values[1] and -0.3 < window.lead(each.time, each.values[1]) < 3 for each in occurrences) >= 0.5


def _levels(occurrences: list[Occurrence]) -> int:
    """The most values but 0 that one oid is given. Starting a sensor looks like an output, but has one rate."""
    return max(len({each.values[2] for each in own} - {0}) for own in _by_oid(occurrences))


def _is_where_digital_out_is(window: RecentTraffic, number: int) -> bool:
    usual = _is_at(window, number, shapes.STEP, -7) or _is_at(window, number, shapes.TRSYNC_TIMEOUT, -13)
    return usual or _is_at(window, number, shapes.GET_CLOCK, 10)


def _digital_out(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    beyond_pwm = any(each.values[2] > 0xFFFF for each in occurrences) and _levels(occurrences) >= 3
    return _is_scheduled(window, occurrences) and (beyond_pwm or _is_where_digital_out_is(window, number))


def _pwm_out(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    """Small values suit a digital output too, so that must be known to have another id."""
    known = window.known
    in_order = (step := known.number(shapes.STEP)) is not None and known.number(shapes.DIRECTION) == step - 1
    told_apart = known.number(shapes.DIGITAL_OUT) is not None or (
        in_order and not _is_where_digital_out_is(window, number)
    )
    small = all(each.values[2] <= _LARGEST_PWM for each in occurrences)
    return told_apart and small and _levels(occurrences) >= 3 and _is_scheduled(window, occurrences)


def _shutdown(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    first = occurrences[0]
    reasons = {each.values[1] for each in occurrences}
    repeated = any(
        own[0].block > first.block and {each.values[0] for each in own} == reasons
        for own in (window.occurrences(shapes.IS_SHUTDOWN), *(own for _, own in window.candidates(shapes.IS_SHUTDOWN)))
        if own
    )
    just_then = -3 < window.lead(first.time, first.values[0]) < 0.01 and first.values[0] > 0xFFFF
    return (
        just_then
        and len(occurrences) <= 3
        and len(reasons) == 1
        and (repeated or _is_at(window, number, shapes.CLOCK, -3, -4))
    )


def _is_shutdown(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    reasons = {each.values[0] for each in occurrences}
    stops = window.occurrences(shapes.SHUTDOWN)
    if stops:
        return reasons == {stops[0].values[1]} and occurrences[0].block > stops[0].block
    commands = [block.time for block in window.blocks if not block.from_node]
    prompted = share(any(0 <= each.time - time < _REPLY for time in commands) for each in occurrences[:10]) > _MOST
    return len(reasons) == 1 and len(occurrences) >= 3 and prompted and _is_at(window, number, shapes.CLOCK, -4, -5)


def _emergency_stop(window: RecentTraffic, number: int, occurrences: list[Occurrence]) -> bool:
    stops = window.occurrences(shapes.SHUTDOWN)
    obeyed = len(occurrences) <= 2 and _is_answered_by(window, occurrences[:1], stops[-1:])
    alone = not occurrences[0].place and not window.after(occurrences[0]) and len(stops) == 1
    return obeyed and (alone or _is_at(window, number, shapes.GET_CLOCK, -2))


# In the order in which they are tried: each can build on those before it.
RULES: dict[Shape, Rule] = {
    shapes.CLOCK: _clock,
    shapes.STEP: _steps,
    shapes.DIRECTION: _direction,
    shapes.GET_CLOCK: _asks_for(shapes.CLOCK),
    shapes.CANBUS_STATUS: _canbus_status,
    shapes.GET_CANBUS_STATUS: _asks_for(shapes.CANBUS_STATUS),
    shapes.STATS: _stats,
    shapes.ANALOG_VALUE: _analog,
    shapes.ANALOG_VALUES: _analog,
    shapes.TRSYNC_STATE: _trsync_state,
    shapes.TRSYNC_TIMEOUT: _trsync_timeout,
    shapes.TRSYNC_TRIGGER: _trsync_trigger,
    shapes.TRSYNC_START: _trsync_start,
    shapes.STOP_ON_TRIGGER: _stop_on_trigger,
    shapes.ENDSTOP_HOME: _endstop_home,
    shapes.QUERY_ENDSTOP: _question("endstop", shapes.ENDSTOP_STATE),
    shapes.ENDSTOP_STATE: _answer(shapes.QUERY_ENDSTOP),
    shapes.GET_POSITION: _question("stepper", shapes.POSITION),
    shapes.POSITION: _answer(shapes.GET_POSITION),
    shapes.RESET_STEP_CLOCK: _reset_step_clock,
    shapes.DIGITAL_OUT: _digital_out,
    shapes.PWM_OUT: _pwm_out,
    shapes.SHUTDOWN: _shutdown,
    shapes.IS_SHUTDOWN: _is_shutdown,
    shapes.EMERGENCY_STOP: _emergency_stop,
}
