"""Small inputs that are read whole: masks, spectra, selections and biases."""
