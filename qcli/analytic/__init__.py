"""Queueing theory: the analytic solvers, and the selector that picks the best for each figure."""
