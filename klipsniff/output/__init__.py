"""Text, tables, plots, the report and pcapng."""
