"""Where files are, on a disk or behind a URL, and how they are opened and replaced safely."""
