"""M/G/1 with any discipline, priorities and preemption."""
