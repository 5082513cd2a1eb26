"""The pure core: imagined rollouts and the policy update. It knows only callables and pytrees."""
