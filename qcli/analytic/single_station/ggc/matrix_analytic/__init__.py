"""Matrix-analytic methods (Neuts 1981) for queues with phase-type or matrix-exponential times."""
