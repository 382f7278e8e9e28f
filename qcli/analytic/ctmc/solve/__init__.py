"""Numerical solution of a CTMC.

`truncation` raises the limits until the error is negligible. `stationary` finds the stationary
distribution, with `factoring` and `gth`. `transient` solves the forward equations and finds the
periodic steady state, by `uniformization` of either the general chain (`sparse_dynamics`) or the
special case of a `birth_death` process. `time_scales` finds the slowest activities of a model.
"""
