"""The paper's Figure 2, and the distances between vertices that it reports."""

from dataclasses import dataclass

from delaypower.baselines.link_solver.frontiers import Frontier, frontier

BINS = (2, 4, 8, 16)
PRINTED_DISTANCES = {2: 0.4944, 16: 0.0753}
# The paper does not say which edge it measured. The one that spans this delay fits both of its figures.
SPANNED_DELAY = 2.15
CLOSE_UP = (1.7, 2.6)


@dataclass(frozen=True)
class Distances:
    bins: int
    vertices: int
    longest_edge: float
    spanning_edge: float
    spanning_delays: tuple[float, float]
    paper: float | None


def paper_figure() -> tuple[dict[str, Frontier], list[Distances]]:
    curves = {bins: frontier(bins=bins) for bins in BINS}
    distances = []
    for bins, curve in curves.items():
        edge = int(curve.delay.searchsorted(SPANNED_DELAY)) - 1
        lengths, ends = curve.edge_lengths.tolist(), curve.delay.tolist()[edge : edge + 2]
        printed = PRINTED_DISTANCES.get(bins)
        distances.append(
            Distances(bins, len(curve.delay), max(lengths), lengths[edge], (ends[0], ends[1]), printed)
        )
    return {f"{bins} bins": curve for bins, curve in curves.items()} | {"continuous": frontier()}, distances
