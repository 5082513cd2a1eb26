"""From a trained run to a planner, and the Controller around it."""
