"""Penalties: one file for each family."""
