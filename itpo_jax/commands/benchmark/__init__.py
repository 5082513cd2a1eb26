"""The speed benchmark: `itpo benchmark`."""
