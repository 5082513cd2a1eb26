"""Only forwards released import paths."""
