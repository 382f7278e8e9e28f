"""`make bench`: every benchmark of speed. The long studies of accuracy are run by name."""

from importlib import import_module

SPEED = (
    "startup",
    "peers",
    "simulator",
    "large_network",
    "many_classes",
    "sweep",
    "transient_day",
    "fit_log",
)

for name in SPEED:
    print(f"## {name}\n", flush=True)
    import_module(f"benchmarks.{name}").main()
