"""Simulation on a user's own design, to learn which measure of error can be trusted."""
