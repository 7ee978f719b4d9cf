"""How long klippy waits, in seconds."""

GIVES_UP_AFTER = 5.0  # a silent board, counted from its last answer
NOTICES_WITHIN = 1.0  # more, since it looks once a second
CALLS_FOR = 90.0  # a board that does not answer at the start
