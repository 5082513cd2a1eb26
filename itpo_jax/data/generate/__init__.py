"""Generates datasets in the style of D4RL's from our own actors."""
