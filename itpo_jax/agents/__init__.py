"""Base policies and their critics."""
