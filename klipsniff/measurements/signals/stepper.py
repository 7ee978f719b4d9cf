"""One stepper's travel over time, in millimetres from where its node was reset."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from klipsniff.columns import Array, Columns
from klipsniff.decoding.objects import Object
from klipsniff.printer.parts import step_distance


@dataclass(eq=False)
class StepRuns(Columns):
    """One for each `queue_step`. A run of no steps says where the stepper stands from then on; NaN is unknown."""

    first: Array  # the time of its first step
    last: Array
    interval: Array  # in seconds, as is `add`
    add: Array
    count: Array  # negative when the direction pin is low
    before: Array  # in steps
    certain: Array  # False in a homing move, where an endstop may cut it short

    @classmethod
    def standing(cls, time: float, steps: float) -> Self:
        times = np.full(1, time, np.float64)
        zero = np.zeros(1, np.float64)
        return cls(times, times, zero, zero, zero, zero + steps, np.ones(1, bool))

    def steps_at(self, times: Array) -> tuple[Array, Array]:
        """The steps counted by those times, and whether they are sure to have been taken."""
        run = self.take(np.maximum(self.first.searchsorted(times, "right") - 1, 0))
        since = np.maximum(times - run.first, 0)
        slope = run.interval + run.add / 2
        with np.errstate(all="ignore"):
            later = 2 * since / (slope + np.sqrt(slope**2 + 2 * run.add * since))
        done = np.where(times >= run.last, np.abs(run.count), np.minimum(1 + np.floor(later), np.abs(run.count)))
        return np.where(times >= run.first, run.before + done * np.sign(run.count), np.nan), run.certain


class Stepper:
    def __init__(self, made: Object) -> None:
        self.object = made
        self.part = made.parts[0]
        self.millimetres = step_distance(self.part.section) * (-1 if self.part.inverted else 1)
        self.runs = StepRuns.standing(-math.inf, math.nan)
        self.steps = math.nan  # after all that it has been sent
        self.direction = math.nan
        self.homing = False
        self.homing_runs = self.runs  # of the last homing move, which outlast its end

    def travel_at(self, times: Array) -> Array:
        steps, certain = self.runs.steps_at(times)
        return np.where(certain, steps * self.millimetres, np.nan)

    def stand(self, time: float, steps: float) -> None:
        """What was still to come from then on does not happen."""
        self.steps = steps
        self.runs = StepRuns.concat([self.runs.take(self.runs.first < time), StepRuns.standing(time, steps)])

    def stop_homing(self, time: float, steps: float) -> None:
        self.homing_runs = self.runs
        self.homing = False
        self.stand(time, steps)

    def move(self, first: Array, interval: Array, count: Array, add: Array, directions: Array) -> tuple[Array, Array]:
        """Returns when each run ends, and the travel then. `first` is NaN from where the steps cannot be trusted."""
        signed = np.where(np.isnan(first), np.nan, count * (2 * directions - 1))
        after = self.steps + np.cumsum(signed, dtype=np.float64)
        # A new estimate of the node's clock can put a run a hair before the one that it follows.
        first = np.fmax.accumulate(np.append(self.runs.first[-1], first))[1:]
        last = first + (count - 1) * (interval + add * count / 2)
        certain = np.full(len(first), not self.homing, bool)
        self.runs = StepRuns.concat([self.runs, StepRuns(first, last, interval, add, signed, after - signed, certain)])
        self.steps = float(after[-1])
        return last, np.where(certain, after * self.millimetres, np.nan)

    def ends_between(self, start: float, end: float) -> Array:
        last: Array = self.runs.last[(self.runs.last > start) & (self.runs.last <= end)]
        return last

    def forget_before(self, time: float) -> None:
        self.runs = self.runs.take(slice(max(int(self.runs.first.searchsorted(time)) - 1, 0), None))
