"""Who uses a bus, how much room is left on it, and what changed between two recordings."""
