"""Holds the one training loop, `train`, refinement with real episodes, and the collector."""
