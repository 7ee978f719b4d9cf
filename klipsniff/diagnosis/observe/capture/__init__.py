"""A detector for each family of findings."""
