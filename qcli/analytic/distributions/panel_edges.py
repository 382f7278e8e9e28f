"""Panel edges that serve many distributions at once."""

from collections.abc import Iterable, Sequence

import numpy as np

from qcli.numerics.arrays import Floats

_MOST_IN_FULL = 16  # sets of edges


def common_edges(edge_sets: Sequence[Floats], kinks: Iterable[float]) -> Floats:
    """Edges about as fine as each of several rising sets, with all the `kinks` among them.

    A plain union grows with the number of sets, and the time of a quadrature over all of the
    distributions with its square, so many sets are thinned.
    """
    if len(edge_sets) > _MOST_IN_FULL:
        last = max(edges[-1] for edges in edge_sets)
        edge_sets = [np.array([*thinned_edges(edge_sets), *kinks, last])]
    return np.unique(np.concatenate(edge_sets))


def thinned_edges(edge_sets: Sequence[Floats]) -> list[float]:
    """The union from 0, less each edge that has another within half of the panels beside it."""
    wanted: list[tuple[float, float]] = []
    for edges in edge_sets:
        widths = np.diff(edges, prepend=-np.inf, append=np.inf)
        wanted += zip(edges, np.minimum(widths[:-1], widths[1:]) / 2, strict=True)
    kept = [0.0]
    for edge, slack in sorted(wanted):
        if edge - kept[-1] > slack:
            kept.append(edge)
    return kept
