"""The firmware's own words for why it stopped."""

MISSED_TIMER_REASONS = ("Timer too close", "Missed scheduling of next")
ORDERED = "Command request"
OUT_OF_RANGE = "ADC out of range"
