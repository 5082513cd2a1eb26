"""Defines grids of trials, shares them among workers, and runs them."""
