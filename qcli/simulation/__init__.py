"""The discrete-event simulator.

`estimate` is the entry point. `lowering/` turns a model into tables, `kernel/` is the event loop,
`compiler/` compiles it, and `statistics/` turns its sums into confidence intervals. The modules
here decide how many replications to run, and for how long. See docs/background/simulation.md.
"""
