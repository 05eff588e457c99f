"""Plain types, which know of no files."""
