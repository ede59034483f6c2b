"""X as an operator: dense, sparse or stacked, and scaled without being copied."""
