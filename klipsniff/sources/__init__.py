"""Files and live buses in, batches of frames out."""
