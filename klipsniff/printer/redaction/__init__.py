"""What of a log, a config or a message may go into a file that people post. Whatever is not known is left out."""
