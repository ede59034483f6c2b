"""Input checking and the entry points."""
