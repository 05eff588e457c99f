"""Mesh files and checkpoints, in HDF5, Zarr, FITS and .npy."""
