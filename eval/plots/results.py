"""`plot`: the picture of a result, as a Matplotlib figure."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.scoring.latencies import Latency
from delaypower.baselines.solver.frontiers import Frontier
from delaypower.baselines.solver.results import Solution
from delaypower.common.checks import DEFAULT_LAM
from delaypower.common.errors import InputError
from delaypower.eval.plots import style
from delaypower.eval.plots.frontier_plots import draw_frontiers
from delaypower.eval.plots.loss_plots import draw_loss_curve, draw_tails
from delaypower.eval.plots.policy_maps import PolicyMaps


def plot(result: Any) -> Figure:
    """Draw a solution, a policy, a frontier or a latency.

    A dict from names to several of one kind draws them together. Save the figure with `.savefig`.
    """
    named = (
        {str(name): each for name, each in result.items()} if isinstance(result, Mapping) else {"": result}
    )
    named = {name: each.policy if isinstance(each, Solution) else each for name, each in named.items()}

    def are(kind: type) -> bool:
        return bool(named) and all(isinstance(each, kind) for each in named.values())

    with style.canvas(9 if len(named) > 1 and are(Policy) else 7, 4.4) as figure:
        if are(Latency):
            draw_tails(figure.subplots(), named)
        elif are(Frontier) and all(each.by_loss for each in named.values()):
            draw_loss_curve(figure.subplots(), named)
        elif are(Frontier):
            draw_frontiers(figure, named)
        elif are(Policy):
            first = next(iter(named.values()))
            PolicyMaps(first.link, DEFAULT_LAM if first.lam is None else first.lam).draw(
                figure, list(named.items())
            )
        else:
            raise InputError(
                "result: must be a solution, policy, frontier or latency, or a dict of one kind, not "
                f"{result!r:.60}"
            )
        figure.draw_without_rendering()  # its ticks take our style only inside this block
    return figure
