"""Priors, likelihoods and bias: energy, gradient and curvature."""
