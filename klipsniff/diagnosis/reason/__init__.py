"""From observations to causes and incidents."""
