"""Halo catalogues: tables that come in pieces, with a header that places them in a box."""
