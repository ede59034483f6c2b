"""Design matrices, small solves, and the switch between host and traced execution."""
