"""The layouts of what users keep and pass on: a flight's folder, and the file of `doctor`."""
