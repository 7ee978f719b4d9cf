"""Names that users' scripts rely on. They stand apart so that `--help` needs no NumPy."""

KINDS = ("command", "response", "output", "ack", "nak", "admin", "katapult", "undecoded", "invalid", "error", "foreign")
DIRECTIONS = ("to_node", "from_node")
ROW_FORMATS = ("text", "csv", "jsonl")
TRAFFIC_TABLES = ("usage", "replies", "headroom")
TABLES = ("frames", "blocks", "messages", "admin", "nodes", "findings", "traffic", "timing", "signals", *TRAFFIC_TABLES)
TABLE_FORMATS = ("csv", "jsonl", "parquet")
PANELS = ("load", "rate", "round-trip", "lead", "homing", "gaps", "drift", "errors", "signals", "host")
PLOTS = ("overview", *PANELS, "round-trip-distribution", "traffic", "path", "spectrum", "incident")
PLOT_FORMATS = ("png", "svg", "pdf")
CAPTURE_COMMAND = "klipsniff live can0 --write mycanlog"
NO_SIGNALS = "signals need --config, and a capture with a FIRMWARE_RESTART, or with a RESTART after one was seen"
INFERRED = "inferred from the traffic"
