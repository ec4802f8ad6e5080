"""Fits of a model without chance, by trajectory or one step ahead."""
