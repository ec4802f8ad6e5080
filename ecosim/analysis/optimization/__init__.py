"""The best values of parameters, and the best patches for a refuge.

`optimize` sets up a `Decision`: `values` for numbers, or `places` for patches. Numbers are searched
by `multistart`, which runs a `local_search` on a `surface` from many starts, and patches by
`exchanges`. Every run that a search makes goes through `trials`, which keeps to the budget.
`confirmation` holds the result against a plain run.
"""
