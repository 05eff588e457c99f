"""Peculiar velocities: the flow of a field, and galaxies moved from redshift to real space."""
