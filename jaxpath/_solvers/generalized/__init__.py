"""Solvers for the generalized lasso."""
