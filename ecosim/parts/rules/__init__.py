"""What happens in a generation: the base classes, and the built-in rules."""
