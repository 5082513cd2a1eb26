"""The command line: each module parses flags, calls itpo_jax and prints."""
