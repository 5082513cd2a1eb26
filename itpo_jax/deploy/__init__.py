"""Holds what runs in a user's control loop. It needs JAX and NumPy, and no training stack."""
