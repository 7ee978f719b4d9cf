"""Frames in; admin messages, blocks and messages out. No I/O."""
