"""Settings chosen from the data, by how well they predict galaxies held out."""
