"""The accelerator study."""
