"""The two local solvers."""
