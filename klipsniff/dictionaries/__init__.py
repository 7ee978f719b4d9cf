"""Finding, matching and remembering the dictionary of each node."""
