"""A copy of all that the replications have measured, with one row for each independent part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Array, Floats
from qcli.simulation.kernel.vec4 import LANE_COUNT
from qcli.simulation.kernel.world import CellTally
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.replication import Replication

_FLAGS = ("unbounded_wait", "unbounded_number", "unbounded_attempts")


class PooledSample(NamedTuple):
    """The sums of all parts, with the classes already added to their totals."""

    tallies: Array  # by part, slot and cell
    bins: Array  # by part and slot
    spans: Array  # by part and slot
    controls: Floats  # by part, kind of sum and lane
    flags: dict[str, Array]  # by cell
    independent_blocks: float  # the number of nearly independent blocks of time in it

    def visits(self, stations: int) -> float:
        """Return the number of visits measured, given the number of stations."""
        counts = (self.tallies[name][:, :, :stations].sum() for name in ("arrivals", "finished"))
        return float(max(counts))

    @property
    def time(self) -> float:
        """The time covered, plus the weight of the time averages. It serves to compare samples."""
        return float(self.spans["time"].sum() + self.spans["state_weight"].sum())


def take_sample(
    plan: SimulationPlan, replications: Sequence[Replication], independent_blocks: float
) -> PooledSample:
    """Collect the sums of every batch of every replication that has measured something."""
    used = [
        (replication.sums, batch)
        for replication in replications
        for batch, watched in enumerate(
            replication.sums["spans"]["state_weight"][:, :-1].sum(axis=1)
        )
        if watched > 0
    ] or [(replications[0].sums, 0)]

    def stacked(name: str, slots: slice = slice(-1)) -> Array:
        rows = [sums[name][batch, slots] for sums, batch in used]
        return np.stack([row.view(float) for row in rows]).view(rows[0].dtype)

    cells = [replication.tables["cells"] for replication in replications]
    flags = {flag: np.bitwise_or.reduce([table[flag] for table in cells]) for flag in _FLAGS}
    controls = stacked("controls", slice(None)).view(float).reshape(len(used), -1, LANE_COUNT)
    tallies, bins = stacked("tallies"), stacked("bins")
    plan.cells.add_up(tallies[..., None].view(float), list(CellTally.__annotations__))
    for own, shared in plan.cells.bin_folds:
        bins[..., shared] += bins[..., own]
    return PooledSample(tallies, bins, stacked("spans"), controls, flags, independent_blocks)
