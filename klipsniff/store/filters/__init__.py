"""Which rows a user asked for: the flags, and the language of --where."""
