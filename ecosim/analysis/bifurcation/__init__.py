"""How behavior changes along a parameter."""
