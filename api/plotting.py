"""`plot`: the picture of a result, as a Matplotlib figure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from delaypower.baselines.classical.by_name import CLASSICAL, classical_scheduler
from delaypower.baselines.link_solver.frontiers import Frontier
from delaypower.baselines.policies.cell_policies import CellPolicy
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.policies.predictive import PredictivePolicy
from delaypower.baselines.policies.threshold_tables import needs_deadline_table
from delaypower.baselines.results import Bracket, Solution
from delaypower.common.checks import DEFAULT_LAM
from delaypower.common.errors import InputError
from delaypower.eval.plots import deadline_maps, fade_plots, style
from delaypower.eval.plots.benchmark_plots import draw_benchmark
from delaypower.eval.plots.frontier_plots import draw_frontiers, draw_tails
from delaypower.eval.plots.maps import maps_for
from delaypower.eval.plots.policy_maps import draw_diagnoses
from delaypower.eval.plots.run_pictures import (
    check_comparable,
    classical_scores,
    convergence_size,
    draw_convergence,
)
from delaypower.eval.ranking.published import published_curves
from delaypower.eval.records.run import Run
from delaypower.eval.scoring.diagnosis import Diagnosis
from delaypower.eval.scoring.latencies import Latency
from delaypower.train.benchmark.running import Benchmark

Drawable = AnyPolicy | Solution | Bracket | Frontier | Latency | Diagnosis | Run


def plot(result: Drawable | Mapping[Any, Drawable] | Benchmark) -> Figure:
    """Draw a policy, solution, bracket, frontier, latency, diagnosis, run or benchmark.

    For "predictive", or a bracket on real fading, it draws what that and "memoryless" do in one fade.
    A dict from names to several of one kind draws them together. Save the figure with `.savefig`.

    Example:
        >>> dp.plot({"paper's optimum": dp.solve("paper")}).savefig("thresholds.png")
    """
    if isinstance(result, Benchmark):
        classical = [row for row in result.results if row["algo"] in CLASSICAL and row["status"] == "ok"]
        return draw_benchmark([*result.curves, *published_curves(result._records)], classical)
    named: dict[str, Any] = (
        {str(name): each for name, each in result.items()} if isinstance(result, Mapping) else {"": result}
    )
    if isinstance(result, Bracket) and (system := result.policy.link).why_bracketed:
        return plot(classical_scheduler("predictive", system, **result.policy.bounds or {"lam": result.lam}))
    if isinstance(result, PredictivePolicy):
        with style.canvas(*fade_plots.SIZE) as figure:
            fade_plots.draw_fade(figure, result)
            figure.draw_without_rendering()
        return figure
    named = {
        name: each.policy if isinstance(each, Solution | Bracket) else each for name, each in named.items()
    }

    if any(isinstance(each, PredictivePolicy) for each in named.values()):
        raise InputError("result: predictive has memory, and so no map to set beside others; plot it alone")

    def are(kind: Any) -> bool:
        return bool(named) and all(isinstance(each, kind) for each in named.values())

    size = (9.0 if are(CellPolicy) or len(named) > 1 else 7.0, 4.4)
    first: Any = next(iter(named.values()), None)
    if are(Run):
        size = convergence_size(first)
    elif are(AnyPolicy):
        maps = maps_for(first.link, DEFAULT_LAM if first.lam is None else first.lam)
        size = size[0], size[1] * maps.stretch
    by_deadline = are(Policy) and needs_deadline_table(first.link)
    height = deadline_maps.height_for(len(named))
    with style.canvas(*((deadline_maps.WIDTH, size[1] + height) if by_deadline else size)) as figure:
        if are(Diagnosis):
            draw_diagnoses(figure, named)
        elif are(Latency):
            draw_tails(figure.subplots(), named)
        elif are(Frontier):
            draw_frontiers(figure, named)
        elif are(Run):
            runs = [replace(run, algo=name or run.algo) for name, run in named.items()]
            check_comparable(runs)
            draw_convergence(figure, runs, classical_scores(first))
        elif are(AnyPolicy):
            for policy in named.values():
                policy.check_fits(first.link)
            gains: Any = figure
            if by_deadline:
                deadlines, gains = figure.subfigures(2, squeeze=False, height_ratios=[height, size[1]]).flat
                deadline_maps.draw_deadline_maps(deadlines, list(named.items()), first)
            maps.draw(gains, list(named.items()))
        else:
            raise InputError(
                "result: must be a solution, policy, frontier, latency, diagnosis or run, a dict of one "
                f"kind, or a benchmark, not {result!r:.60}"
            )
        figure.draw_without_rendering()  # its ticks take our style only inside this block
    return figure
