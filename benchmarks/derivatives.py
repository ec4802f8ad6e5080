"""The refuge lattice in JAX, differentiated by the attack rate in each patch."""

import baselines
import numpy as np


def jax_map(size, steps):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    start, attack = map(jnp.asarray, baselines.lattice_inputs(size))

    def moved(n):
        padded = jnp.pad(n, 1, "edge")
        around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        return 0.4 * n + 0.15 * around

    def mean_hosts(attack):
        def step(state, _):
            host, parasitoid = map(moved, state)
            hazard = -attack * parasitoid
            host, parasitoid = 2 * host * jnp.exp(hazard), -2 * host * jnp.expm1(hazard)
            return (host, parasitoid), host.sum()

        return jax.lax.scan(step, (start, start), length=steps)[1].mean()

    gradient = jax.jit(jax.grad(mean_hosts))
    return lambda: np.asarray(gradient(attack))
