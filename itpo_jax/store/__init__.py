"""Run folders, checkpoints, results and object storage: each stored format, with its version."""
