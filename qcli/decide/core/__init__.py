"""What all decisions share: constraints, their evaluation in a time limit, and monotonicity."""
