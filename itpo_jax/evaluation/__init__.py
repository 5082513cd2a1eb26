"""Plays episodes in a simulator or in a model, and says what they show about a controller."""
