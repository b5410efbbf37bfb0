"""Ranking learners and users' agents against the optimum."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from delaypower.common import files
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.common.notices import warn
from delaypower.common.progress import asked_for, reporting
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.system import SystemLike
from delaypower.eval.ranking import tables
from delaypower.eval.ranking.published import merged, published_beside
from delaypower.eval.ranking.ranks import Rank, rank
from delaypower.eval.records import store
from delaypower.eval.records.jobs import Job, Record
from delaypower.train.agents.loading import AgentFunction
from delaypower.train.benchmark import executors
from delaypower.train.benchmark.commands import python_call
from delaypower.train.benchmark.planning import plan_jobs
from delaypower.train.settings import SettingsLike

Watcher = Callable[[Record | None, int, int], None]  # the run that ended, runs done, runs in all


@dataclass(frozen=True)
class Benchmark:
    """What `bench` returns: all the runs in its folder.

    Attributes:
        results: A dict for each run, with the columns of results.csv.
        ranking: A `Rank` for each algorithm on each problem, over its seeds.
        published: If one of your agents ran, the manual's results for our algorithms on the same problems.
    """

    folder: Path
    results: list[dict[str, Any]] = field(repr=False)
    ranking: list[Rank] = field(repr=False)
    published: list[Rank] = field(default_factory=list, repr=False)
    _records: list[Record] = field(default_factory=list, repr=False, compare=False)

    @property
    def table(self) -> list[Rank]:
        """The ranking with the published rows in their places."""
        return merged(self.ranking, self.published)

    @property
    def curves(self) -> list[dict[str, Any]]:
        """The rows of curves.csv: one for each point of each run's learning curve."""
        return [point for each in self._records for point in each.points()]

    @property
    def failed(self) -> list[dict[str, Any]]:
        """The rows of `results` whose runs failed."""
        return [row for row in self.results if row["status"] == "failed"]


def bench(
    scenarios: Sequence[files.PathLike] | Mapping[str, SystemLike] = ("paper",),
    algos: Sequence[str] = ("pds",),
    *,
    out: files.PathLike,
    agents: Sequence[str | AgentFunction] | Mapping[str, str | AgentFunction] = (),
    lams: Sequence[float] | None = None,
    max_delay: Limit = None,
    max_loss: Limit = None,
    seeds: int | str | Iterable[int] = 3,
    steps: int | None = None,
    settings: SettingsLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Benchmark:
    """Train each algorithm on each scenario, `lam` and seed, and rank them by their gap to the optimum.

    The classical schedulers are always included. Each run is stored as it ends, and a second call runs
    only what is missing or failed.

    Args:
        scenarios: Names and TOML paths, or a dict from names to links. "random-0..19" is 20 random links.
        algos: Any that `learn` takes, and "stock-ppo" and "stock-dqn".
        out: The folder for the runs, results.csv, curves.csv, report.html and the tables.
        agents: Functions `(make_env, steps, seed) -> policy`, or "module:function" names of such.
            Give parameters with `functools.partial`, or as in "fast=mine.py:train(rate=0.1)", where "fast"
            is the label. An agent that wraps its environment returns `(policy, env)`. One that yields
            policies as it learns gets a learning curve.
        lams: The prices of waiting to train at; 0.05 by default.
        max_delay, max_loss: In place of `lams`, one bound or both, as for `solve`. Runs then rank by
            `bounded_gap`.
        seeds: How many, counted from 0, or the seeds themselves, as a list or as "100..104".
        steps: The slots that each run may play. By default, our algorithms use their own budgets, and
            agents and stock algorithms get 100,000.
        settings: As for `learn`. They do not apply to agents or to the stock algorithms.
        workers: The number of local processes; one a core by default.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        progress: Show how many runs are done, on stderr.

    Example:
        >>> result = dp.bench(algos=["pds"], scenarios=["paper"], seeds=1, steps=2_000, out="results")
        >>> {row.algo: round(row.gap, 3) for row in result.ranking}["drift-plus-penalty"]
        0.033
    """
    given: dict[str, Any] = {"scenarios": scenarios, "algos": algos, "agents": agents, "lams": lams}
    given |= {"max_delay": max_delay, "max_loss": max_loss, "seeds": seeds, "steps": steps}
    given = {name: list(each) if isinstance(each, Iterator) else each for name, each in given.items()}

    def watch(record: Record | None, done: int, total: int) -> None:
        if progress:
            report(done / total, f"{done} of {total} runs")

    with asked_for() if progress else nullcontext():
        jobs = plan_jobs(**given, settings=settings)
        command = python_call(given | {"settings": settings, "out": out})
        with reporting(quiet_seconds=0) as report:
            return run_benchmark(jobs, Path(out), command, workers, scheduler, watch)


def run_benchmark(
    jobs: Sequence[Job],
    folder: Path,
    command: str,
    workers: int | None,
    scheduler: str | None,
    watch: Watcher = lambda record, done, total: None,
) -> Benchmark:
    if scheduler is not None:
        if workers is not None:
            raise InputError("workers and scheduler: give one only; a cluster has its own workers")
        require("cluster", "scheduler")
    count = executors.usable_cores() if workers is None else whole("workers", workers, least=1, most=1_024)
    with store.claimed(folder, jobs) as missing:
        _share_brackets(missing, folder)
        done = len(jobs) - len(missing)
        watch(None, done, len(jobs))
        if missing:
            ends = (
                executors.run_on_cluster(missing, scheduler)
                if scheduler
                else executors.run_locally(missing, count)
            )
            with closing(ends):
                for job, outcome in ends:
                    record, done = Record(job, outcome, command), done + 1
                    store.write_record(folder, record)
                    watch(record, done, len(jobs))
        return _publish(folder, jobs)


def _share_brackets(jobs: Sequence[Job], folder: Path) -> None:
    """Each problem's bracket is found once, here, unless the folder has it. The jobs carry it along."""
    if unsolved := [(job, job.comparator) for job in jobs if job.comparator and not job.comparator.solution]:
        records = store.read_records(folder)
        stored = {each.job.key[:2]: each.outcome.ends for each in records if each.outcome.ends}
        for job, comparator in unsolved:
            comparator.ends = stored.get(job.key[:2]) or comparator.ends


def _publish(folder: Path, jobs: Sequence[Job]) -> Benchmark:
    from delaypower.eval.ranking.report import write_report

    records = store.read_records(folder)
    benchmark = _summary(folder, records)
    files.write_csv(folder / "results.csv", benchmark.results)
    files.write_text(folder / "ranking.md", tables.markdown(benchmark.table))
    files.write_csv(folder / "curves.csv", benchmark.curves)
    files.write_text(folder / "summary.tex", summary := tables.latex_summary(benchmark.table))
    files.write_text(folder / "ranking.tex", f"{summary}\n\\medskip\n\n{tables.latex(benchmark.table)}")
    write_report(folder / "report.html", records, benchmark.table)
    asked = {job.key for job in jobs}
    doubts = [
        f"{record.job.algo}: {doubt}"
        for record in records
        if record.job.key in asked
        for doubt in record.outcome.warnings
    ]
    for doubt in dict.fromkeys(doubts):
        warn(doubt)
    return benchmark


def load_benchmark(folder: files.PathLike) -> Benchmark:
    """Open a benchmark's folder, finished or not.

    Example:
        >>> _ = dp.bench(algos=["pds"], scenarios=["paper"], seeds=1, steps=2_000, out="results")
        >>> "pds" in [row.algo for row in dp.load_benchmark("results").ranking]
        True
    """
    return _summary(Path(folder), store.read_records(Path(folder)))


def _summary(folder: Path, records: list[Record]) -> Benchmark:
    rows = [record.row() for record in records]
    return Benchmark(folder, rows, rank(rows), published_beside(records), records)
