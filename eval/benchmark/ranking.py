"""Ranking by the interquartile mean of the gap, with bootstrap intervals over seeds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from delaypower.eval.benchmark.store import Record

RESAMPLES = 2_000
OVERALL = "all"
NORMAL_WIDTH = 2 * 1.96  # of a 95% interval, in standard errors


@dataclass(frozen=True)
class Rank:
    """One algorithm on one problem, or on all of them, where `lam` is None.

    `gap` is the interquartile mean over the finished runs, and `low` and `high` its 95% interval,
    None without two seeds. If any run's gap is `sampled`, there is always an interval, and it includes
    that noise. `steps` and `seconds` are medians.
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


def rank(records: Sequence[Record]) -> list[Rank]:
    """Best first within each problem. With several problems, the algorithms that ran on all come first."""
    problems: dict[tuple[str, float], dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        problems[record.job.scenario, record.job.lam][record.job.algo].append(record)
    tables = [
        [_rank(*problem, algo, [runs]) for algo, runs in algos.items()] for problem, algos in problems.items()
    ]
    if len(problems) > 1:
        everywhere = sorted(set.intersection(*map(set, problems.values())))
        tables.insert(
            0, [_rank(OVERALL, None, algo, [each[algo] for each in problems.values()]) for algo in everywhere]
        )
    return [
        row for table in tables for row in sorted(table, key=lambda row: (row.gap is None, row.gap or 0.0))
    ]


def _rank(scenario: str, lam: float | None, algo: str, strata: list[list[Record]]) -> Rank:
    finished = [[each.row() for each in runs if not each.outcome.error] for runs in strata]
    rows = [row for runs in finished for row in runs]
    counts = len(rows), sum(map(len, strata)) - len(rows)
    sampled = any(row["sampled"] for row in rows)
    if not all(finished):
        return Rank(scenario, lam, algo, None, None, None, None, *counts, None, None, sampled)
    if len(rows) == 1:
        estimate = rows[0]["gap"], rows[0]["gap_low"], rows[0]["gap_high"]
    else:
        errors = [list(map(_standard_error, runs)) for runs in finished] if sampled else None
        estimate = interquartile_mean([[row["gap"] for row in runs] for runs in finished], errors)
    steps, seconds = (float(np.median([row[name] for row in rows])) for name in ("steps", "seconds"))
    worst = max(row["gap"] for row in rows)
    return Rank(
        scenario,
        lam,
        algo,
        *estimate,
        worst,
        *counts,
        steps,
        seconds,
        sampled,
        any(row["at_most"] for row in rows),
    )


def _standard_error(row: dict[str, Any]) -> float:
    return (row["gap_high"] - row["gap_low"]) / NORMAL_WIDTH if row["sampled"] else 0.0
