"""How an objective depends on each parameter.

`objectives` traces what the user asks for, `forward` runs the model and evaluates that, and
`adjoint` goes back through the run for the derivatives. `gradient_check` holds those against
`differences` of the plain runs in `perturbations`. Without steps, `steady` finds the state at which
all this happens. `doubts` and `settling` tell when exact derivatives say little about the long run.
`sensitivity` presents it all, with `table`, `findings` and `pickles`.
"""
