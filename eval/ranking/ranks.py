"""Ranking by the interquartile mean of the gap, with bootstrap intervals over seeds."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from delaypower.envs.model.objective import bound_text
from delaypower.eval.goals import KEPT_WITHIN, has_failed
from delaypower.eval.records.curve import Row
from delaypower.eval.records.tracks import TRACKS

RESAMPLES = 2_000
MEDIANS = (
    "violation",
    "steps",
    "seconds",
    "online_gap",
    "online_violation",
    "slots_to_10pct",
    "slots_to_1pct",
)
OVERALL = "all"
NORMAL_WIDTH = 2 * 1.96  # of a 95% interval, in standard errors


@dataclass(frozen=True)
class Rank:
    """A row of a ranking: one algorithm on one problem, or on all of them if `lam` is None.

    Attributes:
        gap: The interquartile mean of the finished runs' gaps.
        least_gap: The same of their least gaps. It is less than `gap` only if that is `at_most` the true gap.
        low, high: Its 95% interval. None for a single seed with an exact gap.
        worst: The gap of the worst run.
        sampled: Whether a gap had to be simulated. The interval then includes that noise.
        steps, seconds, online_gap: Medians over the runs.
        slots_to_10pct, slots_to_1pct: Medians too. None unless most runs get that close.
        bound: Such as "max_delay=2". The order, the interval and `worst` then refer to `bounded_gap`.
        worst_violation, kept: Under a bound, the largest violation, and how many runs kept the bound.
        violation, online_violation: Under a bound, medians over the runs.
        overruns: How many runs played over 10% more than their budget.
        unmet: How many runs failed their safety test, and so say that the bound was not met.
        published: Whether the row comes from the manual's results, and was not run here.
    """

    scenario: str
    lam: float | None
    algo: str
    gap: float | None
    low: float | None
    high: float | None
    worst: float | None
    runs: int
    failed: int
    steps: float | None
    seconds: float | None
    sampled: bool = False
    at_most: bool = False
    track: str = ""
    bound: str = ""
    bounded_gap: float | None = None
    violation: float | None = None
    overruns: int = 0
    published: bool = False
    online_gap: float | None = None
    slots_to_10pct: float | None = None
    slots_to_1pct: float | None = None
    worst_violation: float | None = None
    kept: int | None = None
    online_violation: float | None = None
    least_gap: float | None = None
    unmet: int = 0

    @property
    def ranked_gap(self) -> float | None:
        return self.gap if self.bounded_gap is None else self.bounded_gap

    @property
    def problem(self) -> tuple[str, float | str | None]:
        return self.scenario, self.bound or self.lam


def interquartile_mean(
    strata: Sequence[Sequence[float]], errors: Sequence[Sequence[float]] | None = None
) -> tuple[float, float | None, float | None]:
    """Seeds are resampled within each problem, and every problem weighs the same.

    `errors` are the standard errors of sampled gaps, by which each resampled gap is then shaken.
    """
    size = int(np.lcm.reduce([len(gaps) for gaps in strata]))
    repeats = [size // len(gaps) if size <= 1_000 else 1 for gaps in strata]
    mean = trim_mean(np.concatenate([np.repeat(*pair) for pair in zip(strata, repeats, strict=True)]), 0.25)
    if errors is None and all(len(gaps) == 1 for gaps in strata):
        return float(mean), None, None
    rng, draws = np.random.default_rng(0), []
    for index, gaps in enumerate(strata):
        picks = rng.choice(len(gaps), (RESAMPLES, len(gaps)))
        noise = 0.0 if errors is None else rng.normal(0.0, np.take(errors[index], picks))
        draws.append((np.take(gaps, picks) + noise).repeat(repeats[index], axis=1))
    low, high = np.quantile(trim_mean(np.hstack(draws), 0.25, axis=1), [0.025, 0.975])
    return float(mean), float(low), float(high)


def rank(rows: Sequence[Row]) -> list[Rank]:
    """Problem by problem, and within one by track, from the most told; then the best first.

    With several problems of one kind, the algorithms that ran on all come first.
    """
    problems: dict[tuple[str, Any], dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        problems[row["scenario"], _bound(row) or row["lam"]][row["algo"]].append(row)
    tables = [[_rank([runs]) for runs in algos.values()] for algos in problems.values()]
    if len(problems) > 1 and len({isinstance(aim, str) for _, aim in problems}) == 1:
        everywhere = sorted(set.intersection(*map(set, problems.values())))
        overall = [_rank([each[algo] for each in problems.values()]) for algo in everywhere]
        tables.insert(0, [replace(row, scenario=OVERALL, lam=None, bound="") for row in overall])
    return [row for table in tables for row in in_order(table)]


def in_order(table: Iterable[Rank]) -> list[Rank]:
    return sorted(table, key=lambda row: (-TRACKS.index(row.track), row.gap is None, row.ranked_gap or 0.0))


def _bound(row: Row) -> str:
    return bound_text(max_delay=row["max_delay"], max_loss=row["max_loss"])


def _rank(strata: list[list[Row]]) -> Rank:
    first, finished = strata[0][0], [[row for row in runs if row["status"] == "ok"] for runs in strata]
    rows = [row for runs in finished for row in runs]
    sampled, at_most = (any(row[name] for row in rows) for name in ("sampled", "at_most"))
    track = max((row["track"] for row in rows or [first]), key=TRACKS.index)
    unknown: Any = dict.fromkeys(("gap", "low", "high", "worst", "steps", "seconds"))
    unranked = Rank(
        **{name: first[name] for name in ("scenario", "lam", "algo")},
        **unknown,
        runs=len(rows),
        failed=sum(map(len, strata)) - len(rows),
        sampled=sampled,
        at_most=at_most,
        track=track,
        bound=_bound(first),
    )
    if not all(finished):
        return unranked
    figure = "bounded_gap" if unranked.bound else "gap"

    def estimate(name: str) -> tuple[float, float | None, float | None]:
        if len(rows) == 1:
            return rows[0][name], rows[0]["gap_low"], rows[0]["gap_high"]
        errors = [list(map(_standard_error, runs)) for runs in finished] if sampled else None
        return interquartile_mean([[row[name] for row in runs] for runs in finished], errors)

    def median(name: str) -> Any:
        """None if a problem lacks it, since the others' figures would pass for those of all."""
        never = np.inf if name.startswith("slots_to") else np.nan
        own = [[never if row[name] is None else row[name] for row in runs] for runs in finished]
        if any(np.isnan(values).all() for values in own):
            return None
        return float(middle) if (middle := np.nanmedian(np.concatenate(own))) < np.inf else None

    middle, low, high = estimate(figure)
    gap = estimate("gap")[0] if unranked.bound else middle
    violations = [row["violation"] for row in rows if row["violation"] is not None]
    return replace(
        unranked,
        gap=gap,
        least_gap=estimate("least_gap")[0] if at_most else gap,
        bounded_gap=middle if unranked.bound else None,
        low=low,
        high=high,
        worst=max(row[figure] for row in rows),
        worst_violation=max(violations, default=None),
        kept=sum(each <= KEPT_WITHIN for each in violations) if violations else None,
        **{name: median(name) for name in MEDIANS},
        overruns=sum(row["overrun"] for row in rows),
        unmet=sum(has_failed(row["safety_test"]) for row in rows),
    )


def _standard_error(row: dict[str, Any]) -> float:
    return (row["gap_high"] - row["gap_low"]) / NORMAL_WIDTH if row["sampled"] else 0.0
