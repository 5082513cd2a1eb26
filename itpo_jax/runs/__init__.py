"""Training, run folders and evaluation: where the pure parts meet files and simulators."""
