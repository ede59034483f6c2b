"""Small dense solves, norms of groups, roots, and difference operators."""
