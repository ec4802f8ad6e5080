"""What a model is made of, each part checked once, and the blueprint that joins them."""
