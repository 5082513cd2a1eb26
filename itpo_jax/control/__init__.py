"""Turns a trained run and options into a planner, a `Controller` or an exported file."""
