"""Simulation snapshots. A format is one module, whose `read_piece` is tried in `catalog`."""
