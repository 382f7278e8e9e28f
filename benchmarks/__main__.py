"""`make bench`: run every speed benchmark. The long accuracy studies are run by name."""

from benchmarks import (
    fit_log,
    large_network,
    many_classes,
    simulator,
    startup,
    sweep,
    transient_day,
)
from benchmarks.peers import comparison

SPEED = (startup, comparison, simulator, large_network, many_classes, sweep, transient_day, fit_log)

for benchmark in SPEED:
    print(f"## {benchmark.__name__}\n", flush=True)
    benchmark.main()
