"""Pencil-decomposed transforms and convolutions."""
