"""What the printer was doing at one moment, as a capture or a log shows it."""

from dataclasses import dataclass, field

HOMING = "homing"
PRINTING = "printing"
MOVING = "moving"
IDLE = "idle"
OF_HOMING = ("trsync_state", "trsync_set_timeout", "endstop_home")
HOMING_SECONDS = 0.5  # a homing node reports several times in this


@dataclass(frozen=True)
class Switch:
    object: str
    on: bool
    seconds_before: float


@dataclass(frozen=True)
class Situation:
    """Only what the evidence shows. The field names are a promise to users' scripts."""

    activity: str | None = None
    position: dict[str, float] = field(default_factory=dict)
    temperatures: dict[str, float] = field(default_factory=dict)
    switched: list[Switch] = field(default_factory=list)

    @property
    def is_detailed(self) -> bool:
        return bool(self.position or self.temperatures)

    def __bool__(self) -> bool:
        return any(vars(self).values())


TOOLHEAD = "toolhead"
AXES = ("x", "y", "z")
