"""What can be seen, what can cause it, and what to do about it."""
