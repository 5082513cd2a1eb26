"""The one training loop, and the stages that it drives."""
