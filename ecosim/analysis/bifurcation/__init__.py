"""How behavior changes along a parameter.

`branching.py` has the public functions for branches and their bifurcations. One patch and a
landscape share the continuation in `numerics/` and the `coordinates.py`. They differ in what can be
known: the `patch_` modules have all multipliers and follow every branch, while the `landscape_`
modules have the leading eigenvalue only, and follow the state that the model is in. Start reading
at `patch_diagram.py` or `landscape_diagram.py`.
"""

from ecosim.legacy import answer_former_names

# In the first release this was one module.
answer_former_names(__name__)
