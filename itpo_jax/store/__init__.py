"""Stores bytes on a disk or in object storage: files, folders, checkpoints and metrics."""
