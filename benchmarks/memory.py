"""What memory is worth: each scheduler's cost above hindsight, from walking pace to a motorway.

    python benchmarks/memory.py [FOLDER]

It draws docs/pictures/memory.png, and writes the table in docs/results.md. The runs are kept in the folder,
so a second call does only what is missing.
"""

import math
import re
import sys
from pathlib import Path
from statistics import median

import delaypower as dp
from delaypower.common import files
from delaypower.eval.formats import percent
from delaypower.eval.plots import style

DOCS = Path(__file__).parents[1] / "docs"
SPEEDS = 3, 10, 30, 60, 120  # km/h
CARRIER, SLOT, LIGHT = 3.5e9, 0.0005, 3e8
LAG, SEEDS = 4, 3
RADIO = dp.Link.load("late-reports")
REPORTS = {"fresh reports": None, f"reports {LAG} slots late": {"lag": LAG}}
BANDS, LEARNERS = "optimal on Markov bands", {"plain-ppo": 1, "plain-ppo, 8 frames": 8}
NAMES = BANDS, "memoryless", *LEARNERS, "predictive"
LEAST_SHOWN = 1e-3


def doppler_at(speed: float) -> float:
    return round(speed / 3.6 * CARRIER / LIGHT, 1)


def on_bands(link: dp.Link) -> dp.ThresholdPolicy:
    """The textbook model of the same link: Markov bands, and a report that is correlated with the gain."""
    from scipy.special import j0

    doppler, mean = link.channel.doppler, link.channel.mean
    csi = link.csi and {"correlation": j0(2 * math.pi * doppler * SLOT * LAG), "mean": mean}
    return dp.solve(link.replace(channel=dp.markov_rayleigh(doppler, SLOT, mean=mean), csi=csi)).policy


def measured(folder: Path) -> dict[tuple[str, int, str], list[float]]:
    """By reports, speed and scheduler: the gap of each seed."""
    links = {
        (reports, speed): RADIO.replace(
            channel=RADIO.channel.to_dict() | {"doppler": doppler_at(speed)}, csi=csi
        )
        for reports, csi in REPORTS.items()
        for speed in SPEEDS
    }
    named, gaps = {f"{reports}, {speed}": link for (reports, speed), link in links.items()}, {}
    for name, frames in LEARNERS.items():
        own = {"settings": {"frames": frames}, "out": folder / f"frames-{frames}"}
        for row in dp.bench(named, ["plain-ppo"], seeds=SEEDS, progress=True, **own).results:
            reports, speed = row["scenario"].split(", ")
            key = reports, int(speed), name if row["seed"] is not None else row["algo"]
            gaps[key] = [*gaps.get(key, [])[: row["seed"] or 0], row["gap"]]
    return gaps | {(*key, BANDS): [dp.simulate(on_bands(link), link).gap] for key, link in links.items()}


def draw(gaps: dict[tuple[str, int, str], list[float]]) -> None:
    products = [doppler_at(speed) * SLOT for speed in SPEEDS]
    with style.canvas(9, 4.8) as figure:
        panels = style.panel_grid(figure, [each.capitalize() for each in REPORTS], 2)[0]
        for axes, reports in zip(panels, REPORTS, strict=True):
            for index, name in enumerate(NAMES):
                own = [[max(gap, LEAST_SHOWN) for gap in gaps[reports, speed, name]] for speed in SPEEDS]
                look = style.series(index)
                axes.plot(
                    products, list(map(median, own)), "-" if name in LEARNERS else "--", label=name, **look
                )
                ends = (list(map(end, own)) for end in (min, max))
                axes.fill_between(products, *ends, color=look["color"], alpha=0.2, linewidth=0)
            axes.set(xscale="log", yscale="log", xlabel="doppler × slot, and km/h at 3.5 GHz")  # noqa: RUF001
            axes.set_xticks(products, [f"{x:.2g}\n{v}" for x, v in zip(products, SPEEDS, strict=True)])
            axes.set_xticks([], minor=True)
            axes.grid(color="#eeeeee")
        panels[0].set_ylabel("cost above hindsight")
        style.note_cuts(
            panels[0], [gap for own in gaps.values() for gap in own], LEAST_SHOWN, math.inf, percent
        )
        style.log_ticks(panels[0].yaxis, percent)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        style.save(figure, DOCS / "pictures" / "memory.png")


def tabulate(gaps: dict[tuple[str, int, str], list[float]]) -> None:
    head = ["Reports", "Scheduler", *(f"{doppler_at(speed) * SLOT:.2g} ({speed} km/h)" for speed in SPEEDS)]
    rows = [
        [
            reports.replace("reports", "").strip(),
            name,
            *(f"{median(gaps[reports, v, name]):.1%}" for v in SPEEDS),
        ]
        for reports in REPORTS
        for name in NAMES
    ]
    rule = ["---", "---", *["---:"] * len(SPEEDS)]
    table = "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *rows))
    page = (DOCS / "results.md").read_text("utf-8")
    files.write_text(DOCS / "results.md", re.sub(r"(?<=<!-- memory -->\n)(\|.*\n)*", table, page))


if __name__ == "__main__":
    found = measured(Path(sys.argv[1] if sys.argv[1:] else "runs/memory"))
    draw(found)
    tabulate(found)
