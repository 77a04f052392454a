"""The comparison of solvers and starts: its measures and its figures."""
