"""The firmware's own words for why it stopped."""

MISSED_TIMER_REASONS = ("Timer too close", "Missed scheduling of next")
ORDERED, OUT_OF_RANGE = "Command request", "ADC out of range"
