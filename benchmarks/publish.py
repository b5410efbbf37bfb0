"""Adds the runs of benchmark folders to the published results, and writes the manual's tables and picture.

    python benchmarks/publish.py [FOLDER ...]

A table follows a comment that names its kind, its algorithms and its scenarios:

    <!-- gaps: plain-ppo plain-dqn on paper wide -->

An algorithm with memory is named as in `plain-ppo:frames=8`.
A table shows runs with each algorithm's default budget.
One that ends `in 100000` shows runs with that `--steps`.
"""

import json
import math
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from decimal import ROUND_CEILING, Context
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from delaypower.common import files
from delaypower.envs.model.system import as_system
from delaypower.envs.scenarios import spelled_out
from delaypower.eval.formats import count, percent
from delaypower.eval.goals import KEPT_WITHIN
from delaypower.eval.plots.benchmark_plots import draw_benchmark
from delaypower.eval.ranking.published import published, records_of
from delaypower.eval.ranking.ranks import rank
from delaypower.eval.records.brackets import Ends
from delaypower.eval.records.curve import by_figure
from delaypower.eval.records.jobs import OPTIMUM, Record
from delaypower.eval.records.store import read_records

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TABLE = re.compile(r"^(<!-- ([\w-]+): (.+) on (.+?)(?: in (\d+))? -->\n)(?:\|.*\n)*", re.MULTILINE)
SHARED = "lam", "max_delay", "max_loss", "track", "at_most", "bracket_lower", "bracket_upper"
FIGURES = (
    "seed",
    "steps",
    "gap",
    "gap_low",
    "gap_high",
    "sampled_gap",
    "randomness",
    "violation",
    "bounded_gap",
    "optimal_spend",
    "online_gap",
    "online_violation",
    "slots_to_10pct",
    "slots_to_1pct",
    "safety_test",
)
ROUNDED_UP = Context(3, ROUND_CEILING)  # so that a curve reaches 1% only where the run did
LEAST_SHOWN = 1e-6
DRAWN_SCENARIOS = "paper", "rayleigh", "nr", "slow", "crowd-16", "crowd-32"
DRAWN_ALGOS = "plain-ppo", "plain-dqn", "shared-ppo", "deep-pds", "drift-plus-penalty", "index"

Entry = dict[str, Any]


def entries_of(folder: Path) -> Iterator[Entry]:
    """One for each algorithm on each problem."""
    groups = defaultdict(list)
    for record in read_records(folder):
        if record.outcome.error:
            raise SystemExit(f"{folder}: {record.job.algo} failed on {record.job.scenario}")
        if record.job.algo != OPTIMUM:
            groups[record.job.key[:3]].append(record)
    for (scenario, aim, algo), records in groups.items():
        last = records[-1].row()
        frames = records[-1].job.recipe.get("settings", {}).get("frames", 1)
        entry = {"scenario": scenario, "aim": aim, "algo": algo + f":frames={frames}" * (frames > 1)}
        if "--steps" in records[-1].command:
            if last["seed"] is None:
                continue  # a classical scheduler has no budget
            entry["budget"] = last["budget"]
        entry |= {name: last[name] for name in SHARED if last[name]}
        yield entry | {
            "runs": without_blanks(by_seed(records)),
            "command": re.sub(r" --(out|workers) \S+|, out='[^']*'", "", records[-1].command),
            "versions": records[-1].outcome.versions,
        }


def by_seed(records: list[Record]) -> Entry:
    runs = list(map(figures_of, records))
    return {name: [run[name] for run in runs] for name in runs[0]}


def without_blanks(runs: Entry) -> Entry:
    return {name: own for name, own in runs.items() if any(each is not None for each in own)}


def figures_of(record: Record) -> Entry:
    row, outcome = record.row(), record.outcome
    figures = {name: row[name] for name in FIGURES}
    figures["least_gap"] = row["least_gap"] if row["at_most"] else None
    figures["scoring_share"] = outcome.scoring_seconds and outcome.scoring_seconds / row["seconds"]
    figures["curve"] = {
        name: [
            float(ROUNDED_UP.create_decimal(str(each))) if isinstance(each, float) else each for each in own
        ]
        for name, own in by_figure(outcome.curve).items()
        if record.job.bounds or name in ("steps", "gap")
    } or None
    if record.job.seed is not None:
        figures["threshold_error"] = outcome.final.threshold_error
        figures["monotone"] = outcome.final.monotone_in_gain
    return {name: float(f"{each:.4g}") if isinstance(each, float) else each for name, each in figures.items()}


def shown(share: float) -> str:
    return (
        f"< {percent(LEAST_SHOWN)}"
        if 0 <= share < LEAST_SHOWN
        else percent(float(f"{share:.2g}") if abs(share) < 0.01 else share)
    )


def middle(name: str) -> Callable[[Entry], str]:
    return lambda runs: shown(median(runs[name])) if name in runs else ""


def with_range(name: str) -> Callable[[Entry], str]:
    def cell(runs: Entry) -> str:
        figures = runs[name]
        notes = [f"{shown(min(figures))[:-1]} to {shown(max(figures))[:-1]}"]
        notes *= len(figures) > 1 and max(figures) >= LEAST_SHOWN
        notes += ["sampled"] * ("gap_low" in runs)
        return middle(name)(runs) + (f" ({', '.join(notes)})" if notes else "")

    return cell


def both_ends(runs: Entry) -> str:
    """The median gaps to a bracket's two ends, and half the distance from the best seed to the worst."""
    gaps = runs["gap"]
    spread = f" ± {50 * (max(gaps) - min(gaps)):.2f}" * (len(gaps) > 1)
    return " to ".join(percent(round(median(each), 4) + 0.0) for each in (runs["least_gap"], gaps)) + spread


def slots_to_1pct(runs: Entry) -> str:
    """The median, in which a run that never gets there counts as the slowest."""
    slots = median(math.inf if each is None else each for each in runs.get("slots_to_1pct", [None]))
    return count(slots) if slots < math.inf else "never"


def monotone_seeds(runs: Entry) -> str:
    return f"{sum(runs['monotone'])} of {len(runs['monotone'])}" if "monotone" in runs else ""


KINDS: dict[str, dict[str, Callable[[Entry], str]]] = {
    "gaps": {"": with_range("gap")},
    "brackets": {"": both_ends},
    "medians": {"": middle("gap")},
    "online": {"": middle("online_gap")},
    "shape": {
        "sampled gap": middle("sampled_gap"),
        "randomness": middle("randomness"),
        "threshold error": middle("threshold_error"),
        "seeds monotone in the gain": monotone_seeds,
    },
}


def by_scenario(
    entries: list[Entry], kind: str, algos: list[str], scenarios: list[str]
) -> Iterator[list[str]]:
    yield ["", "Track", *(f"`{scenario}`" for scenario in scenarios)]
    for algo in algos:
        own = {each["scenario"]: each for each in entries if each["algo"] == algo and each["aim"] == 0.05}
        for label, cell in KINDS[kind].items():
            cells = [cell(own[each]["runs"]) if each in own else "" for each in scenarios]
            if any(cells):
                yield [
                    f"`{algo}`, {label}" if label else f"`{algo}`",
                    next(iter(own.values()))["track"],
                    *cells,
                ]


def over_links(
    entries: list[Entry], kind: str, algos: list[str], scenarios: list[str]
) -> Iterator[list[str]]:
    yield ["", "Track", "Links", "Median", "Worst", "Worst on"]
    names = [name for each in scenarios for name in spelled_out(each)]
    for algo in algos:
        if own := [each for each in entries if each["algo"] == algo and each["scenario"] in names]:
            gaps = {each["scenario"]: median(each["runs"]["gap"]) for each in own}
            worst = max(gaps, key=gaps.__getitem__)
            yield [
                f"`{algo}`",
                own[0]["track"],
                str(len(gaps)),
                shown(median(gaps.values())),
                shown(gaps[worst]),
                f"`{worst}`",
            ]


def under_bounds(
    entries: list[Entry], kind: str, algos: list[str], scenarios: list[str]
) -> Iterator[list[str]]:
    yield ["", "Track", "Problem", "Bounded gap", "Worst violation", "Kept the bound", "Seeds", "Slots"]
    own = [
        each
        for each in entries
        if each["algo"] in algos and each["scenario"] in scenarios and "bounded_gap" in each["runs"]
    ]
    for each in sorted(
        own, key=lambda each: (scenarios.index(each["scenario"]), each["aim"], algos.index(each["algo"]))
    ):
        runs, problem = each["runs"], f"`{each['scenario']}`, `{each['aim']}`"
        (ranked,) = rank([record.row() for record in records_of(each)])
        effort = [str(len(runs["seed"])), count(median(runs["steps"]))] if "seed" in runs else ["", ""]
        yield [
            f"`{each['algo']}`",
            each["track"],
            problem,
            with_range("bounded_gap")(runs),
            shown(ranked.worst_violation) if abs(ranked.worst_violation) > KEPT_WITHIN else "0%",
            f"{ranked.kept} of {ranked.runs}",
            *effort,
        ]


def scoring_shares(
    entries: list[Entry], kind: str, algos: list[str], scenarios: list[str]
) -> Iterator[list[str]]:
    yield ["", "Track", "Problems", "Median", "Most", "Most on"]
    for algo in algos:
        if own := [each for each in entries if each["algo"] == algo and "scoring_share" in each["runs"]]:
            shares = [median(each["runs"]["scoring_share"]) for each in own]
            most = own[shares.index(max(shares))]["scenario"]
            yield [
                f"`{algo}`",
                own[0]["track"],
                str(len(own)),
                f"{median(shares):.0%}",
                f"{max(shares):.0%}",
                f"`{most}`",
            ]


def learning_costs(
    entries: list[Entry], kind: str, algos: list[str], scenarios: list[str]
) -> Iterator[list[str]]:
    yield ["", "Track", "Scenario", "Final gap", "Online gap", "Slots to 1%", "Seeds"]
    own = {(each["scenario"], each["algo"]): each for each in entries if each["aim"] == 0.05}
    for each in filter(None, map(own.get, product(scenarios, algos))):
        runs = each["runs"]
        figures = with_range("gap")(runs), middle("online_gap")(runs), slots_to_1pct(runs)
        yield [f"`{each['algo']}`", each["track"], f"`{each['scenario']}`", *figures, str(len(runs["gap"]))]


def seed_counts(
    entries: list[Entry], kind: str, algos: list[str], scenarios: list[str]
) -> Iterator[list[str]]:
    yield ["", "Seeds and scenarios"]
    for algo in algos:
        names = defaultdict(list)
        for each in entries:
            if each["algo"] == algo and each["aim"] == 0.05 and not each["scenario"].startswith("random"):
                names[len(each["runs"]["gap"])].append(f"`{each['scenario']}`")
        yield [f"`{algo}`", "; ".join(f"{n} on {', '.join(names[n])}" for n in sorted(names, reverse=True))]


LAYOUTS = {
    "links": over_links,
    "bounds": under_bounds,
    "scoring": scoring_shares,
    "costs": learning_costs,
    "seeds": seed_counts,
}


def with_tables(text: str, entries: list[Entry]) -> str:
    def table(found: re.Match[str]) -> str:
        chosen = [each for each in entries if each.get("budget") == (found[5] and int(found[5]))]
        head, *body = LAYOUTS.get(found[2], by_scenario)(chosen, found[2], found[3].split(), found[4].split())
        rule = "|---|---|" + "---:|" * (len(head) - 2) + "\n"
        first, *rest = (
            "|" + "".join(f" {cell} |" if cell else " |" for cell in line) + "\n" for line in (head, *body)
        )
        return "".join([found[1], first, rule, *rest])

    return TABLE.sub(table, text)


def draw(entries: list[Entry]) -> None:
    own = {
        (each["scenario"], each["algo"]): each
        for each in entries
        if each["aim"] == 0.05 and "budget" not in each
    }
    chosen = filter(None, map(own.get, product(DRAWN_SCENARIOS, DRAWN_ALGOS)))
    records = [record for each in chosen for record in records_of(each)]
    points = [point for each in records for point in each.points()]
    figure = draw_benchmark(points, [each.row() for each in records if each.outcome.track == "model"])
    figure.savefig(ROOT / "docs" / "pictures" / "results.png", dpi=130)


def restated(entry: Entry, ends: Ends) -> Entry:
    """A row that was stored against another bracket, as one against these ends."""
    moved = by_seed([each.against(ends) for each in records_of(entry)])
    runs = entry["runs"] | {name: moved[name] for name in (*FIGURES, "least_gap", "curve")}
    return entry | {"runs": without_blanks(runs), "bracket_lower": ends[0], "bracket_upper": ends[1]}


def bracket_of(entry: Entry) -> Ends | None:
    return (entry["bracket_lower"], entry["bracket_upper"]) if "bracket_lower" in entry else None


def main(folders: list[str]) -> None:
    versions, entries = published()["versions"], published()["rows"]
    for entry in (entry for folder in folders for entry in entries_of(Path(folder))):
        versions += [entry["versions"]] * (entry["versions"] not in versions)
        entries.append(entry | {"versions": versions.index(entry["versions"])})
    latest = {
        (each["scenario"], str(each["aim"]), each["algo"], each.get("budget", 0)): each for each in entries
    }
    brackets = {(each["scenario"], each["aim"]): ends for each in entries if (ends := bracket_of(each))}
    entries = [latest[key] for key in sorted(latest)]
    for index, each in enumerate(entries):  # all rows of a problem are measured against its newest bracket
        moves = not as_system(each["scenario"]).why_bracketed  # gaps on real fading do not depend on it
        if moves and (old := bracket_of(each)) and old != (ends := brackets[each["scenario"], each["aim"]]):
            entries[index] = restated(each, ends)
    lines = ",\n".join(json.dumps(each, separators=(",", ":")) for each in entries)
    text = f'{{"versions": {json.dumps(versions)},\n"rows": [\n{lines}\n]}}\n'
    files.write_text(ROOT / "eval" / "ranking" / "published.json", text)
    for page in PAGES:
        if (text := with_tables(before := page.read_text("utf-8"), entries)) != before:
            files.write_text(page, text)
    draw(entries)


if __name__ == "__main__":
    main(sys.argv[1:])
