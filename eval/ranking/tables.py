"""The ranking as rows of text, in Markdown and in LaTeX. Users' names stay text in each."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from delaypower.baselines.classical.by_name import CLASSICAL
from delaypower.eval.formats import count, gaps, percent
from delaypower.eval.goals import FAILED, KEPT_WITHIN
from delaypower.eval.ranking.ranks import Rank
from delaypower.eval.records.jobs import OPTIMUM
from delaypower.eval.records.tracks import TRACKS

TEXT_COLUMNS = 4
BRACKETED = "The true gap lies within a range; its interval is that of the larger figure"
NEGLIGIBLE = 1e-5  # a gap whose digits would only widen the summary
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def marked(name: str, sampled: bool) -> str:
    return f"{name} (sampled)" if sampled else name


def text_of(ranking: Sequence[Rank]) -> tuple[Sequence[str], list[list[str]]]:
    """The headings and the rows."""
    any_bounded = any(row.bounded_gap is not None for row in ranking)
    rows = [_cells(row, any_bounded) for row in ranking]
    return list(rows[0] if rows else ()), [list(row.values()) for row in rows]


def _cells(row: Rank, any_bounded: bool = False) -> dict[str, str]:
    """By their headings."""
    has_interval = row.low is not None and row.high is not None
    marks = " (published)" * row.published + " (over budget)" * bool(row.overruns)
    marks += " (cannot keep the bound as tuned)" * (row.algo in CLASSICAL and row.kept == 0)
    marks += f" ({FAILED} in {row.unmet} of {row.runs})" * bool(row.unmet)
    of_bounds = {
        "Worst violation": _rounded(row.worst_violation),
        "Kept the bound": "" if row.kept is None else f"{row.kept} of {row.runs}",
        "Online violation": _rounded(row.online_violation),
    }
    return {
        "Scenario": " ".join(row.scenario.split()),
        "lam or bound" if any_bounded else "lam": row.bound or ("" if row.lam is None else f"{row.lam:g}"),
        "Track": row.track,
        "Algorithm": marked(" ".join(row.algo.split()), row.sampled) + marks,
        "Gap or bounded gap (IQM)" if any_bounded else "Gap (IQM)": _gap(row),
        "95% interval": f"{percent(row.low or 0)} to {percent(row.high or 0)}" if has_interval else "",
        "Worst": percent(row.worst or 0) if has_interval else "",
        "Runs": f"{row.runs} (+{row.failed} failed)" if row.failed else str(row.runs),
        "Slots": count(row.steps) if row.steps else "",
        "Seconds": f"{row.seconds:.1f}" if row.steps and row.seconds else "",
        "Online gap": "" if row.online_gap is None else percent(row.online_gap),
        "Slots to 10%": "" if row.slots_to_10pct is None else count(row.slots_to_10pct),
        "Slots to 1%": "" if row.slots_to_1pct is None else count(row.slots_to_1pct),
    } | (of_bounds if any_bounded else {})


def _gap(row: Rank) -> str:
    return "failed" if row.gap is None else _rounded(row.bounded_gap) or gaps(row.gap, row.least_gap)


def _rounded(share: float | None) -> str:
    """A bound is met only to within rounding, even by the optimum."""
    return "" if share is None else percent(share if abs(share) > KEPT_WITHIN else 0.0)


def markdown(ranking: Sequence[Rank]) -> str:
    headings, rows = text_of(ranking)
    rows = [[re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", cell) for cell in row] for row in rows]
    rule = ["---"] * TEXT_COLUMNS + ["---:"] * (len(headings) - TEXT_COLUMNS)
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, rule, *rows))


def _escaped(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _signed(figures: str) -> str:
    return _escaped(figures).replace("-", "$-$")


def _aim(text: str) -> str:
    powers = re.sub(r"([\d.]+)e\+?(-?)0*(\d+)", r"$\1 \\times 10^{\2\3}$", _escaped(text))
    return powers.replace(r"$1 \times ", "$")


def _caption(ranking: Sequence[Rank]) -> list[str]:
    """What is measured, and for what. It heads the tabular, so that the user's own caption still fits."""
    bounds = list(dict.fromkeys(row.bound for row in ranking if row.bound))
    lams = list(dict.fromkeys(f"{row.lam:g}" for row in ranking if row.lam is not None and not row.bound))
    lines = [f"Gap to the optimum at lam = {', '.join(map(_aim, lams))}"] * bool(lams)
    lines += [f"Bounded gap under {_aim(bound)}" for bound in bounds]
    lines += [rf"{{\scriptsize {BRACKETED}}}"] * any(row.at_most for row in ranking)
    return [*lines, r"{\scriptsize Interquartile mean over seeds, with its 95\% interval}"]


def latex_summary(ranking: Sequence[Rank]) -> str:
    """The table that papers print: a row for each algorithm, and a column for each problem."""
    ranking = [row for row in ranking if row.algo != OPTIMUM]
    problems = {row.problem: _cells(row) for row in ranking}
    has_one_aim = len({aim for _, aim in problems} - {None}) == 1
    heads = [
        _escaped(cells["Scenario"]) + (f", {_aim(cells['lam'])}" if cells["lam"] and not has_one_aim else "")
        for cells in problems.values()
    ]
    entries: dict[tuple[str, str], dict[Any, str]] = defaultdict(dict)
    keeping: dict[tuple[str, str], dict[Any, str]] = defaultdict(dict)
    for row in sorted(ranking, key=lambda row: -TRACKS.index(row.track)):
        cells = _cells(replace(row, sampled=False))
        gap, interval = _signed(_gap(row)), _signed(cells["95% interval"].replace("%", ""))
        if row.ranked_gap is not None and row.ranked_gap < NEGLIGIBLE and not row.at_most:
            gap, interval = "$<$ " + _escaped(percent(NEGLIGIBLE)), ""
        name = _escaped(cells["Algorithm"])
        entries[name, row.track][row.problem] = gap + rf" {{\scriptsize ({interval})}}" * bool(interval)
        if row.kept is not None:
            worst = _signed(_rounded(row.worst_violation))
            keeping[name, row.track][row.problem] = rf"{{\scriptsize {worst}, {row.kept} of {row.runs}}}"
    lines, last = [" & ".join(["Algorithm", "Track", *heads]) + r" \\"], None
    for (name, track), own in entries.items():
        lines += [r"\hline"] * (track != last)
        lines.append(" & ".join([name, track, *(own.get(problem, "") for problem in problems)]) + r" \\")
        if below := keeping[name, track]:
            lines.append(" & ".join(["", "", *(below.get(problem, "") for problem in problems)]) + r" \\")
        last = track
    key = [r"{\scriptsize Below it: the worst violation, and the runs that kept the bound}"]
    return _tabular("ll" + "r" * len(problems), _caption(ranking) + key * any(keeping.values()), lines)


def _tabular(columns: str, caption: list[str], lines: list[str]) -> str:
    above = [rf"\multicolumn{{{len(columns)}}}{{l}}{{{line}}} \\" for line in caption]
    body = [*above, r"\hline", *lines, r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}", ""])


def latex(ranking: Sequence[Rank]) -> str:
    def line(row: Sequence[str]) -> str:
        return " & ".join([_escaped(row[0]), _aim(row[1]), *map(_escaped, row[2:])]) + r" \\"

    (headings, rows), group = text_of(ranking), None
    columns = "l" * TEXT_COLUMNS + "r" * (len(headings) - TEXT_COLUMNS)
    lines = [line(headings)]
    for row, text in zip(ranking, rows, strict=True):
        lines += [r"\hline"] * (group != (row.problem, row.track)) + [line(text)]
        group = row.problem, row.track
    return _tabular(columns, _caption(ranking), lines)
