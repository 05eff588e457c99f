"""Tables in every format: as lazy catalogues, as small arrays, and written back with more."""
