"""Output analysis: from the kernel's sums to estimates with confidence intervals.

A "part" is one independent sample: a replication, or a batch of one where replications are few.
`python -m benchmarks.coverage` measures the coverage that the heuristics here achieve.
"""
