"""Makes a better run from a trained one and some real episodes."""
