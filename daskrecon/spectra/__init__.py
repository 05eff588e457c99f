"""Power spectra, and the covariances that they give on a mesh."""
