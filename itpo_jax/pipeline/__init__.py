"""Whole jobs, which join the folders before this one: from a log to a judged run."""
