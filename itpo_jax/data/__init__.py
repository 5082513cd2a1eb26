"""Holds the one `Dataset` type, and the readers that produce it."""
