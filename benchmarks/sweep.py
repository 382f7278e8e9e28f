"""The time of a sweep of 1,000 exact points, relative to one `analyze`, as whole commands."""

from benchmarks.timing import MM1, QCLI, alternating_cpu_seconds, print_table

CASES = {
    "M/M/1, by load": (MM1[len(QCLI) + 1 :], "load=0.1..1.2:1000"),
    "call centre, by staff": (
        ["configs/call-centre.yaml", "--scenario", "base"],
        "stations.agents.servers=11..1010",
    ),
}


def main() -> None:
    """Print a row for each model."""
    rows = []
    for name, (model, vary) in CASES.items():
        sweep = [*QCLI, "sweep", *model, "--vary", vary, "--format", "csv"]
        one, many = alternating_cpu_seconds([[*QCLI, "analyze", *model], sweep])
        rows.append((name, f"{one:.2f}", f"{many:.2f}", f"{many / one:.1f}"))
    print_table(["model", "`analyze`, CPU s", "`sweep` to CSV, CPU s", "ratio"], rows)


if __name__ == "__main__":
    main()
