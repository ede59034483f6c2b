"""Newton steps on the smooth part of an objective, shared by solvers."""
