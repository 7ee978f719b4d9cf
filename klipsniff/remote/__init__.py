"""A printer that is read through Moonraker, from another machine."""
