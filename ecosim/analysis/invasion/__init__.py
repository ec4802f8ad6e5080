"""Whether a rare population grows, and how fast it spreads.

`rate` takes the `invader` out, lets the `residents` settle, and finds its
`growth_at_steady_state` or its `growth_along_run` among them.
`speed` compares the `linear_theory` of a front with a measured `straight_front`, both on a
`homogeneous` lattice of whatever size they need, and then looks at the real lattice's `edges`.
Where patches differ, it measures the `front_on_map`.
"""
