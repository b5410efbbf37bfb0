"""The ranking as rows of text, in Markdown and in LaTeX. Users' names stay text in each."""

import re
from collections.abc import Sequence

from delaypower.eval.formats import count, gap, percent
from delaypower.eval.ranking.ranks import Rank

HEADINGS = (
    "Scenario",
    "lam",
    "Track",
    "Algorithm",
    "Gap (IQM)",
    "95% interval",
    "Worst",
    "Runs",
    "Slots",
    "Seconds",
)
BOUNDED_HEADINGS = (
    "Scenario",
    "lam or bound",
    "Track",
    "Algorithm",
    "Gap or bounded gap (IQM)",
    *HEADINGS[5:],
    "Violation",
)
TEXT_COLUMNS = 4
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
    headings = HEADINGS if all(row.bounded_gap is None for row in ranking) else BOUNDED_HEADINGS
    return headings, [_cells(row)[: len(headings)] for row in ranking]


def _cells(row: Rank) -> list[str]:
    has_interval = row.low is not None and row.high is not None
    marks = " (published)" * row.published + " (over budget)" * bool(row.overruns)
    return [
        " ".join(row.scenario.split()),
        row.bound or ("" if row.lam is None else f"{row.lam:g}"),
        row.track,
        marked(" ".join(row.algo.split()), row.sampled) + marks,
        "failed" if row.ranked_gap is None else gap(row.ranked_gap, row.at_most),
        f"{percent(row.low or 0)} to {percent(row.high or 0)}" if has_interval else "",
        percent(row.worst or 0) if has_interval else "",
        f"{row.runs} (+{row.failed} failed)" if row.failed else str(row.runs),
        count(row.steps) if row.steps else "",
        f"{row.seconds:.1f}" if row.steps and row.seconds else "",
        "" if row.violation is None else percent(row.violation),
    ]


def markdown(ranking: Sequence[Rank]) -> str:
    headings, rows = text_of(ranking)
    rows = [[re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", cell) for cell in row] for row in rows]
    rule = ["---"] * TEXT_COLUMNS + ["---:"] * (len(headings) - TEXT_COLUMNS)
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, rule, *rows))


def latex(ranking: Sequence[Rank]) -> str:
    def line(row: Sequence[str]) -> str:
        scenario, aim, *rest = (cell.translate(str.maketrans(_LATEX)) for cell in row)
        aim = re.sub(r"([\d.]+)e\+?(-?)0*(\d+)", r"$\1 \\times 10^{\2\3}$", aim).replace(r"$1 \times ", "$")
        return " & ".join([scenario, aim, *rest]) + r" \\"

    (headings, rows), group = text_of(ranking), None
    columns = "l" * TEXT_COLUMNS + "r" * (len(headings) - TEXT_COLUMNS)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", line(headings)]
    for row, text in zip(ranking, rows, strict=True):
        lines += [r"\hline"] * (group != (row.problem, row.track)) + [line(text)]
        group = row.problem, row.track
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
