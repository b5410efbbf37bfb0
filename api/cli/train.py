"""delaypower train"""

import sys
from contextlib import redirect_stdout, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from delaypower.cli import options, output
from delaypower.cli.printers import printer_for
from delaypower.common.errors import InputError
from delaypower.eval.formats import percent

if TYPE_CHECKING:
    from delaypower.eval.records.run import Run

OF_THE_RUN = ["algo", "seed", "finished", "folder", "track", "overrun"]
OF_THE_RUN += ["online_gap", "online_violation", "slots_to_10pct", "slots_to_1pct"]


def train(
    algo: Annotated[
        str | None,
        Option(
            help="The algorithm: plain-ppo, plain-dqn, shared-ppo, ppo, maskable-ppo, dqn, deep-pds or pds. "
            "The default is ppo, or another where ppo cannot learn the problem. Only pds works without torch."
        ),
    ] = None,
    agent: Annotated[
        str | None,
        Option(help="In place of --algo: your own, as module:function or 'file.py:function(rate=0.1)'."),
    ] = None,
    link: options.LinkOption = None,
    lam: options.Lam = None,
    max_delay: options.MaxDelays = None,
    max_loss: options.MaxLosses = None,
    steps: Annotated[
        int | None, Option(help="Slots to play. The default is the algorithm's setting, or 100,000.")
    ] = None,
    seed: Annotated[int | None, Option(help="The random seed. The default is 0.")] = None,
    out: Annotated[
        Path | None, Option(help="A new folder for the run. The default is one under runs/.")
    ] = None,
    settings: options.Settings = None,
    resume: Annotated[Path | None, Option(help="Finish the stopped run in this folder.")] = None,
    json: options.Json = False,
) -> None:
    """Train an algorithm and score it against the optimum. Ctrl-C keeps what it has learned."""
    from delaypower.learning import planned
    from delaypower.train.runs import folders

    aim = {"lam": lam} | options.bounds(max_delay, max_loss)
    if resume is None:
        with planned(algo, agent, link, steps, seed or 0, settings, **aim) as (run, function):
            name = Path(run.algo.partition("(")[0].rsplit(":", 1)[0].strip().removesuffix(".py")).name
            name = name.lstrip(".-") or "agent"
            with folders.started(run, out or _new_folder(f"{name}-{Path(link or 'paper').stem}")):
                stopped = _train_with_progress(run, function)
    else:
        given: dict[str, object] = {"algo": algo, "link": link} | aim
        given |= {"steps": steps, "seed": seed, "out": out, "settings": settings, "agent": agent}
        if extra := [name for name, value in given.items() if value is not None]:
            raise InputError(f"{', '.join(extra)}: a resumed run keeps its own; give --resume alone")
        with folders.reopened(resume) as run:
            stopped = _train_with_progress(run)
    _report(run, json)
    if stopped and not run.finished:
        advice = "" if run.agent else f" To finish it: delaypower train --resume {run.folder}"
        output.say(f"Stopped early.{advice}", stderr=True)
        raise Exit(130)


def _new_folder(name: str) -> Path:
    Path("runs").mkdir(exist_ok=True)
    for number in count(1):
        with suppress(FileExistsError):
            (folder := Path("runs", f"{name}-{number}")).mkdir()
            break
    return folder


def _train_with_progress(run: "Run", agent: Any = None) -> bool:
    """Whether Ctrl-C ended it."""
    from delaypower.eval.records.run import Interrupted
    from delaypower.learning import train_and_draw

    try:
        with redirect_stdout(sys.stderr):  # what an agent prints must not spoil --json
            train_and_draw(run, progress=True, agent=agent)
    except Interrupted:
        return True
    return False


def _report(run: "Run", json: bool) -> None:
    from delaypower.eval.goals import has_failed

    assert run.folder is not None
    last, report = run.curve[-1], output.Report(json)
    printer_for(run.link).add_run(
        report, run, None if last.gap_low is None else (last.gap_low, last.gap_high)
    )
    report.add(**{name: getattr(run, name) for name in OF_THE_RUN}, **run.bounds)
    report.add(**{name: getattr(last, name) for name in ("steps", "seconds", "sampled_gap", "randomness")})
    if (verdict := last.safety_test) is not None:
        text = f"{verdict[0].upper()}{verdict[1:]}." if has_failed(verdict) else "It passed its safety test."
        report.add(text, safety_test=verdict)
    if last.sampled_gap is not None and last.randomness is not None:
        gap = "at most " * bool(run.ends) + percent(last.sampled_gap)
        report.add(
            f"Drawing from its probabilities, it has a gap of {gap}, and leaves its likeliest action in "
            f"{percent(last.randomness)} of the slots."
        )
    if run.online_gap is not None:
        report.add(f"Its online gap, over all the slots that it played, is {percent(run.online_gap)}.")
    if run.online_violation is not None:
        report.add(f"Its online violation, over the same slots, is {percent(run.online_violation)}.")
    report.add(f"Its track is {run.track}." + f" It overran its budget of {run.steps:,} slots." * run.overrun)
    report.end(f"The run is in {run.folder}. See {run.folder / 'convergence.png'}")
