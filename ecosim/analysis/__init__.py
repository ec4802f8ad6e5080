"""Analyses. Each takes a model, starts from its present state, and leaves it untouched."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
