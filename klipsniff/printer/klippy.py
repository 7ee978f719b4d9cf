"""How long klippy waits, in seconds."""

GIVES_UP_AFTER = 5.0  # at least, from a silent board's last answer
HAS_GIVEN_UP_AFTER = GIVES_UP_AFTER + 1  # at most, since it looks once a second
TRIES_TO_CONNECT_FOR = 5.0  # in one try
CALLS_FOR = 90.0  # in all its tries, where a board does not answer at the start
