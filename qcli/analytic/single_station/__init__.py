"""Analytic solvers for a model with one station.

`mmc` has the Markovian queues (Erlang B and C, Engset), `mg1` the single-server queues with Poisson
arrivals (Pollaczek-Khinchine, Cobham), `ggc` the queues with general arrivals or service, and
`abandonment` the queues with deadlines. `delay_cycle` and the modules at this level are shared by
them.
"""
