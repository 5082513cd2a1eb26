"""Types, errors, settings and networks, which every other folder uses."""
