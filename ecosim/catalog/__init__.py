"""Classic systems, composed from public parts. Each entry returns an `Ecosystem`."""

from ecosim.catalog.lattice import refuge_lattice

__all__ = ["refuge_lattice"]
