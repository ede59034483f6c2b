"""Solvers for matrix completion, which hold each matrix as factors."""
