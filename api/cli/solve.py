"""delaypower solve"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from delaypower.cli import options, recordings
from delaypower.cli.output import Report
from delaypower.cli.printers import printer_for
from delaypower.common.errors import InputError
from delaypower.common.notices import note


@options.with_log_options
def solve(
    link: options.LinkOption = None,
    lam: options.Lam = None,
    max_delay: options.MaxDelays = None,
    max_power: options.MaxPower = None,
    max_loss: options.MaxLosses = None,
    minimize: Annotated[
        str | None, Option(help='With --max-power, "loss" finds the least loss in place of the least delay.')
    ] = None,
    bins: Annotated[
        int | None, Option(help="Let the policy see only this many gain bins (the paper's linear program).")
    ] = None,
    out: Annotated[Path | None, Option("--out", "--save", help="Save the policy as this JSON file.")] = None,
    force: options.Force = False,
    json: options.Json = False,
    trace: Annotated[
        Path | None,
        Option(
            "--trace",
            "--replay",
            help="A log of gains. --max-delay is met on it, and the policy is scored on it.",
        ),
    ] = None,
    **log: Any,
) -> None:
    """Find the optimal policy and print its thresholds, or its bracket where it cannot be solved."""
    import delaypower as dp
    from delaypower.baselines.solving.comparators import why_unsolved
    from delaypower.envs.model.objective import objective_for
    from delaypower.envs.model.system import as_system

    if out is not None:
        options.keep_existing(out, force)
    elif force:
        note("force: it has no effect without --out, and nothing is saved")
    given: Any = {"lam": lam, "max_power": max_power} | options.bounds(max_delay, max_loss)
    reading = options.reading(trace, **log)
    if trace is not None and bins is not None:
        raise InputError("trace and bins: give one only; the linear program cannot use a recording")
    if minimize is not None and bins is not None:
        raise InputError("minimize and bins: give one only; the linear program does not take it")
    system, report, name = as_system(link), Report(json), link or "paper"
    objective = objective_for(system, **given, minimize=minimize)
    gains = None if trace is None else recordings.read_for(system, trace, reading)
    if bins is not None:
        best: Any = dp.solve_lp(link, bins=bins, **given)
        name += f" on {bins} bins"
    elif max_power is None and gains is None and why_unsolved(system, objective):
        best = dp.bracket(system, **objective.keywords, progress=True)
    else:
        best = dp.solve(system, **given, replay=gains, progress=True, minimize=minimize)
    if out is not None:
        best.policy.save(out)
    printer_for(system).add_solution(report, best, name, objective)
    if gains is not None:
        recordings.add_replay(report, best, best.recording, len(gains))
    report.end(f"Saved the policy as {out}" * bool(out), saved=out)
