"""The explorer: one page in `app/`, which a server answers or which a report holds with its data."""
