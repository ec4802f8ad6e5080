"""From a description to a generation: its parameters, its stages, its graph and its kernels."""
