"""Likelihoods and fits with both process noise and observation error."""
