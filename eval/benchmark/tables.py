"""The ranking as rows of text, in Markdown and in LaTeX. Users' names stay text in each."""

import re
from collections.abc import Sequence

from delaypower.eval.benchmark.ranking import Rank
from delaypower.eval.formats import count, gap, percent

HEADINGS = ("Scenario", "lam", "Algorithm", "Gap (IQM)", "95% interval", "Worst", "Runs", "Slots", "Seconds")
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


def cells(row: Rank) -> list[str]:
    has_interval = row.low is not None and row.high is not None
    return [
        " ".join(row.scenario.split()),
        "" if row.lam is None else f"{row.lam:g}",
        marked(" ".join(row.algo.split()), row.sampled),
        "failed" if row.gap is None else gap(row.gap, row.at_most),
        f"{percent(row.low or 0)} to {percent(row.high or 0)}" if has_interval else "",
        percent(row.worst or 0) if has_interval else "",
        f"{row.runs} (+{row.failed} failed)" if row.failed else str(row.runs),
        count(row.steps) if row.steps else "",
        f"{row.seconds:.1f}" if row.steps else "",
    ]


def markdown(ranking: Sequence[Rank]) -> str:
    rows = [[re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", cell) for cell in cells(row)] for row in ranking]
    rule = ["---"] * 3 + ["---:"] * (len(HEADINGS) - 3)
    return "".join(f"| {' | '.join(row)} |\n" for row in (HEADINGS, rule, *rows))


def latex(ranking: Sequence[Rank]) -> str:
    def line(row: Sequence[str]) -> str:
        return " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\"

    lines, problem = [r"\begin{tabular}{lllrrrrrr}", r"\hline", line(HEADINGS)], None
    for row in ranking:
        lines += [r"\hline"] if problem != (row.scenario, row.lam) else []
        lines.append(line(cells(row)))
        problem = row.scenario, row.lam
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
