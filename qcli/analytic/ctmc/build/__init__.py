"""Builds the state space and the generator matrix of a model's CTMC.

A state is a row of integers. `task_kinds` turns routes into a finite set of kinds of task, and
`state_encoding` assigns columns to the `lines` that hold tasks. `events`, `routing_transitions` and
`server_transitions` hold the transition rules, which act on many states at once (`transitions`).
`state_space` explores the reachable states within the limits of the `truncated_dimensions`, and
`generator` assembles the sparse matrices.
"""
