"""The checks of `doctor`. Each is a function from what was seen to its results."""
