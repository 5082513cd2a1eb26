"""Holds the scripts behind the manual's figures. They run from a clone."""
