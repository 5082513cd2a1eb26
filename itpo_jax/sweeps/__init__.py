"""Grids of trials: what they are, who runs which, and running them."""
