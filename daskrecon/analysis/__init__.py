"""Scores and statistics of meshes."""
