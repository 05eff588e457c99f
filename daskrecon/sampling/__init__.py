"""Draws from the posterior: error bars for every cell."""
