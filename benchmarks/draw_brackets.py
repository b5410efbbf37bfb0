"""Draws the published schedulers' costs against the bracket, for docs/cells.md."""

from pathlib import Path
from statistics import median

import delaypower as dp
from delaypower.eval.plots import style
from delaypower.eval.ranking.published import published

SCENARIOS = "cell-16", "blocks-8", "blocks-64", "nr-cell"
COLOURS = {"model": style.GREY, "rules": style.COLOURS[1], "black-box": style.COLOURS[0]}
TICKS = -10, -1, 0, 1, 10, 100

if __name__ == "__main__":
    rows = [row for row in published()["rows"] if row["scenario"] in SCENARIOS and row["aim"] == 0.05]
    rows = [row for row in rows if "budget" not in row]
    algos = list(dict.fromkeys(row["algo"] for row in sorted(rows, key=lambda row: row["runs"]["gap"])))
    with style.canvas(10, 4.2) as figure:
        for axes, scenario in zip(style.panel_grid(figure, SCENARIOS, 4).flat, SCENARIOS, strict=True):
            own = [row for row in rows if row["scenario"] == scenario]
            lower, upper = own[0]["bracket_lower"], own[0]["bracket_upper"]
            band = axes.axvspan(100 * (lower / upper - 1), 0, color=style.COLOURS[2], alpha=0.3, lw=0)
            whittle = axes.axvline(100 * (dp.lower_bound(scenario) / upper - 1), color="black", ls=":")
            for row in own:
                place = 100 * median(row["runs"]["least_gap"]), algos.index(row["algo"])
                axes.plot(*place, "o", color=COLOURS[row["track"]])
            axes.set_xscale("symlog", linthresh=1)
            axes.set_xticks(TICKS, map(str, TICKS))
            axes.set(xlim=(-25, 600), ylim=(len(algos) - 0.5, -0.5))
            axes.set_yticks(range(len(algos)), algos)
            axes.grid(axis="y", color="0.92")
        figure.supxlabel("cost above the bracket's upper end (%); learners in colour", fontsize="medium")
        names = "the bracket, which holds the optimum", "Whittle's bound"
        figure.legend([band, whittle], names, loc="outside upper center", ncols=2)
        style.save(figure, Path(__file__).parent.parent / "docs" / "pictures" / "bracket.png")
