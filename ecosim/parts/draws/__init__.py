"""Random numbers as functions of a key, so that they do not depend on who computes them."""
