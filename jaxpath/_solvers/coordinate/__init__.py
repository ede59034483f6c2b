"""Coordinate descent on working sets, a window of lambdas at a time."""
