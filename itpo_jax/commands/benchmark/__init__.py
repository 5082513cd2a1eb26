"""Holds the speed benchmark, which `itpo benchmark` runs."""
