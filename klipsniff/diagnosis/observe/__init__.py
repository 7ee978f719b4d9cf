"""What a capture, a log and the host show. Nothing here says what caused what."""
