"""Particles to meshes, and back."""
