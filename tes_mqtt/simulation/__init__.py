"""Simulated feeders: scenarios, populations of homes, attacks and results."""
