"""Panel edges for integrating over many distributions at once."""

from collections.abc import Iterable, Sequence

import numpy as np

from qcli.numerics.arrays import Floats

_MAX_UNTHINNED_SETS = 16


def common_edges(edge_sets: Sequence[Floats], kinks: Iterable[float]) -> Floats:
    """Edges that are about as fine as each of several sorted sets, and include all the `kinks`.

    A plain union grows with the number of sets, and the time to integrate over all the
    distributions grows with its square. So the union of many sets is thinned.
    """
    if len(edge_sets) > _MAX_UNTHINNED_SETS:
        last = max(edges[-1] for edges in edge_sets)
        edge_sets = [np.array([*thinned_edges(edge_sets), *kinks, last])]
    return np.unique(np.concatenate(edge_sets))


def thinned_edges(edge_sets: Sequence[Floats]) -> list[float]:
    """0 and the union of the sets, without each edge that is within half a panel of a kept one."""
    wanted: list[tuple[float, float]] = []
    for edges in edge_sets:
        widths = np.diff(edges, prepend=-np.inf, append=np.inf)
        wanted += zip(edges, np.minimum(widths[:-1], widths[1:]) / 2, strict=True)
    kept = [0.0]
    for edge, tolerance in sorted(wanted):
        if edge - kept[-1] > tolerance:
            kept.append(edge)
    return kept
