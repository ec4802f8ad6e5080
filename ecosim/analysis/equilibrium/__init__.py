"""Equilibria, cycles and their stability.

All searches use Newton's method in `numerics/`. In one patch it runs from many starts at once, to
find every equilibrium. On a landscape it runs from the present state, with GMRES, to find one.

Plain steps of the model check each result. For one patch, `verdict.py` is the place to start.
"""
