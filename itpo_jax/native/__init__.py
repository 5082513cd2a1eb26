"""Translates JAX functions to C and to ONNX, by way of StableHLO."""
