"""Minimisers and samplers, which know no cosmology."""
