"""Holds online SAC and its buffer, which make data where there is none."""
