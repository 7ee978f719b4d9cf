"""Detectors for klippy.log. Each is a function from one run to what it shows."""
