"""The scaled problem that solvers see, its null model, grid and certificates."""
