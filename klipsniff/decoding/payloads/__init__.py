"""What the bytes inside messages mean. base.py has the interface, reader.py the list of decoders."""
