"""How long klippy waits, and when it is late, in seconds."""

GIVES_UP_AFTER = 5.0  # at least, from a silent board's last answer
HAS_GIVEN_UP_AFTER = GIVES_UP_AFTER + 1  # at most, since it looks once a second
TRIES_TO_CONNECT_FOR = 5.0  # in one try
CALLS_FOR = 90.0  # in all its tries, where a board does not answer at the start

# When klippy is late. A capture and a log are judged by the same numbers.
USUAL_LEAD = 0.1  # it sends a command at least this long before it is due
TELLING_PAUSE = 0.35  # while printing, it sends steps four times a second
MISSED_HEARTBEAT = 1.3  # it sends get_clock once a second
CLOCK_DOUBT = 0.003  # how well a board's clock is known
FULL_LOAD = 0.7  # a share of the bus's time; below it, a frame waits for the wire a millisecond or so
