"""Many runs of a model, as one table."""
