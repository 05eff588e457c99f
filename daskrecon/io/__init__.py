"""File formats: the only layer that opens files."""
