"""Learned models of transitions, rewards and episode ends."""
