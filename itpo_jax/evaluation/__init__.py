"""Episodes in a simulator or in a model, and what they say about a controller."""
