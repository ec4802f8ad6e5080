"""From a model's specification to one program, its transforms, and machine code for it.

Rules are called on symbols (`terms`, `tracer`), which record a graph (`nodes`, `graph`) of the
operations in `operations/`. `building` joins the rules' graphs into the `Program` of one step.
`transforms` and `derivatives` make other programs from it, after `singularities` has rewritten what
would cancel near zero. A program is computed with NumPy by `evaluation`, or as machine code from
`native/`, and is printed by `equations`.
"""
