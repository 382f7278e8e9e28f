"""G/G/c and its special cases. `exact` and `approximate` list the solvers."""
