"""What the solvers compute from distributions: transforms, expectations and counts."""
