"""One Dataset type, and the readers that produce it."""
