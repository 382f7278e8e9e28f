"""Waiting and response times by the tagged customer method.

One arriving task is marked, and the chain is followed until that task leaves. `chain` builds this
absorbing CTMC, and `first_passage` gives its first-passage times in the steady state. When rates
change over time, `cohorts` solves its backward equations, for either the general chain
(`sparse_dynamics`) or a birth-death process (`queue_position`).
"""
