"""delaypower bench"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Exit, Option

from delaypower.cli import options, output
from delaypower.common.progress import progress_bar
from delaypower.eval.formats import gap_text

AGENT_HELP = (
    "Your own algorithm, as module:function or file.py:function. To give it a label and parameters, write "
    "'fast=file.py:function(rate=0.1)'."
)
ALGOS_HELP = (
    "The algorithms to train: any of plain-ppo, plain-dqn, shared-ppo, ppo, maskable-ppo, dqn, pds, "
    "deep-pds, stock-ppo and stock-dqn. The default is pds, or none with --agent."
)


def bench(
    context: Context,
    out: Annotated[Path, Option(help="The folder for the runs and the report.", show_default=False)],
    scenarios: Annotated[
        list[str] | None,
        Option(help="Names, TOML files, all, or random links such as random-0..19. The default is paper."),
    ] = None,
    algos: Annotated[list[str] | None, Option(help=ALGOS_HELP)] = None,
    agent: Annotated[list[str] | None, Option(help=AGENT_HELP)] = None,
    lams: Annotated[
        list[str] | None,
        Option("--lams", "--lam", help="Prices of a packet waiting a slot. The default is 0.05."),
    ] = None,
    max_delay: options.MaxDelays = None,
    max_loss: options.MaxLosses = None,
    seeds: Annotated[str, Option(help="How many seeds, counted from 0, or a range such as 100..104.")] = "3",
    steps: Annotated[
        int | None, Option(help="Slots for each run. The default is the algorithm's own, or 100,000.")
    ] = None,
    settings: options.Settings = None,
    workers: Annotated[int | None, Option(help="Local processes. The default is one a core.")] = None,
    scheduler: Annotated[str | None, Option(help="Run on the Dask scheduler at this address.")] = None,
    json: options.Json = False,
) -> None:
    """Train algorithms, yours among them, and rank them by their gap to the optimum.

    Lists take spaces or commas. The same command again runs only what is missing or failed. The exit
    status is 1 if a run failed.
    """
    from delaypower.envs.scenarios import FILES
    from delaypower.eval.ranking import tables
    from delaypower.train.benchmark.commands import shell_command
    from delaypower.train.benchmark.planning import plan_jobs
    from delaypower.train.benchmark.running import run_benchmark

    links = [each for name in _words(scenarios or ["paper"]) for each in (FILES if name == "all" else [name])]
    multipliers = options.numbers("lams", lams) if lams else None
    jobs = plan_jobs(
        links,
        _words(algos or ([] if agent else ["pds"])),
        agent or [],
        multipliers,
        seeds,
        steps,
        settings,
        **options.bounds(max_delay, max_loss),
    )
    bar, report = progress_bar(), output.Report(json)
    task = bar.add_task("")

    def watch(record: Any, done: int, total: int) -> None:
        bar.start()  # no sooner, since a bracket that is found first has a bar of its own
        bar.update(task, completed=done, total=total, description=f"{done} of {total} runs")
        if record and bar.disable:
            final = record.outcome.final
            result = record.outcome.error or tables.marked(gap_text(final), final.gap_low is not None)
            output.say(f"{done}/{total} {_name(record.job)}: {result}", stderr=True)

    try:
        result = run_benchmark(jobs, out, shell_command(context.obj), workers, scheduler, watch)
    except KeyboardInterrupt:
        output.say("Stopped. The finished runs are stored, and the same command does the rest.", stderr=True)
        raise Exit(130) from None
    finally:
        bar.live.stop()
    report.table(*tables.text_of(result.table), text_columns=tables.TEXT_COLUMNS)
    report.add(results=result.results, folder=out)
    report.add(**{name: list(map(asdict, getattr(result, name))) for name in ("ranking", "published")})
    report.end(
        f"Wrote report.html, results.csv, curves.csv, ranking.md, ranking.tex and summary.tex in {out}"
    )
    asked = {job.key for job in jobs}
    failed = [each for each in result._records if each.outcome.error and each.job.key in asked]
    for each in failed:
        output.complain("Failed", f"{_name(each.job)}: {each.outcome.error}")
    if failed:
        raise Exit(1)


def _words(values: list[str]) -> list[str]:
    return [
        word.strip()
        for value in values
        for word in ([value] if Path(value).is_file() else value.split(","))
        if word
    ]


def _name(job: Any) -> str:
    aim = job.aim if isinstance(job.aim, str) else f"lam {job.aim:g}"
    return f"{job.scenario}, {aim}, {job.algo}" + ("" if job.seed is None else f", seed {job.seed}")
