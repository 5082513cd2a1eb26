"""Holds the accelerator study, which `itpo accelerator` runs."""
