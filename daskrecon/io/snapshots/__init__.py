"""Simulation snapshots. A format is one module, listed in `sets.FORMATS`."""
