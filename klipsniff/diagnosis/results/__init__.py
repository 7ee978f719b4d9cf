"""What a diagnosis gives."""
