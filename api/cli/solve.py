"""delaypower solve"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from delaypower.cli import options, recordings
from delaypower.cli.asked import Asked
from delaypower.cli.printers import printer_for
from delaypower.common.errors import InputError
from delaypower.common.notices import warn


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
    column: options.Column = None,
    unit: options.Unit = None,
    missing: options.Missing = None,
    separator: options.Separator = None,
    where: options.Where = None,
    sheet: options.Sheet = None,
    transpose: options.Transpose = None,
) -> None:
    """Find the optimal policy and print its thresholds."""
    import delaypower as dp
    from delaypower.envs.model.system import as_system

    if out is not None:
        options.keep_existing(out, force)
    elif force:
        warn("force: it has no effect without --out, and nothing is saved")
    objective: Any = {"lam": lam, "max_power": max_power} | options.bounds(max_delay, max_loss)
    reading = options.reading(trace, column, unit, missing, separator, where, sheet, transpose)
    if trace is not None and bins is not None:
        raise InputError("trace and bins: give one only; the linear program cannot use a recording")
    if minimize is not None and bins is not None:
        raise InputError("minimize and bins: give one only; the linear program does not take it")
    gains = None if trace is None else recordings.read_for(as_system(link), trace, reading)
    best: Any = (
        dp.solve(link, **objective, replay=gains, progress=True, minimize=minimize)
        if bins is None
        else dp.solve_lp(link, bins=bins, **objective)
    )
    if out is not None:
        best.policy.save(out)
    printer_for(best.policy.link).print_solution(
        best, Asked(link or "paper", objective | {"minimize": minimize}, json, gains, bins, out)
    )
