"""Holds the types, errors, settings and networks that every other folder uses."""
