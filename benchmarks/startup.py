"""The time of `analyze` on a closed form, relative to importing the libraries that it needs."""

import sys

from benchmarks.timing import MM1, QCLI, alternating_cpu_seconds, print_table

IMPORTS = "import typer, rich.table, yaml, numpy; from pydantic import BaseModel"


def main() -> None:
    """Print the CPU time of each command."""
    commands = {
        "importing typer, rich.table, pydantic.BaseModel, yaml, numpy": [
            sys.executable,
            "-c",
            IMPORTS,
        ],
        "`analyze M/M/1`": MM1,
        "`analyze configs/call-centre.yaml`": [*QCLI, "analyze", "configs/call-centre.yaml"],
    }
    times = dict(zip(commands, alternating_cpu_seconds(list(commands.values()), 21), strict=True))
    baseline = next(iter(times.values()))
    rows = [(name, f"{time:.3f}", f"{time / baseline:.2f}") for name, time in times.items()]
    print_table(["command", "CPU seconds", "ratio"], rows)


if __name__ == "__main__":
    main()
