"""A capture, decoded once into columns, and the questions that can be put to it."""
