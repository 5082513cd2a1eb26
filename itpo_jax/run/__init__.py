"""Presets, the paper's settings, and a controller's."""
