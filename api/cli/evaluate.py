"""delaypower evaluate"""

from pathlib import Path
from typing import Annotated

from typer import Option

from delaypower.cli import options, recordings
from delaypower.cli.output import Report
from delaypower.cli.printers import printer_for
from delaypower.common.errors import InputError
from delaypower.common.notices import note


def evaluate(
    policy: options.PolicyArgument,
    link: options.PolicyLink = None,
    lam: options.PolicyLam = None,
    max_delay: options.MaxDelays = None,
    max_power: options.MaxPower = None,
    max_loss: options.MaxLosses = None,
    normalization: options.Normalization = None,
    trust: options.Trust = False,
    trace: Annotated[
        Path | None, Option("--trace", "--replay", help="Also score the policy on this log's gains.")
    ] = None,
    lag: Annotated[int | None, Option(help="With --trace: the age of the reports, in slots.")] = None,
    seed: Annotated[int, Option(help="The seed for a policy that can only be scored by simulation.")] = 0,
    column: options.Column = None,
    unit: options.Unit = None,
    missing: options.Missing = None,
    separator: options.Separator = None,
    where: options.Where = None,
    sheet: options.Sheet = None,
    transpose: options.Transpose = None,
    as_is: options.AsIs = False,
    json: options.Json = False,
) -> None:
    """Compute a policy's gap: how much more it costs than the optimal policy.

    With a bound, it also says by how much the policy breaks it. A policy that was made for a bound is
    scored under it. The log in --trace is read with the options that `fit` stored in the link file, unless
    you give others.
    """
    import delaypower as dp
    from delaypower.train.saved.subjects import open_subject

    reading = options.reading(trace, column, unit, missing, separator, where, sheet, transpose, as_is)
    if lag is not None and trace is None:
        raise InputError("lag: it needs --trace, a recording")
    given = {"lam": lam, "max_power": max_power} | options.bounds(max_delay, max_loss)
    subject = open_subject(policy, link, given, normalization, trust)
    if normalization is not None and subject.statistics is None:
        note(f"normalization: it is for a Stable-Baselines3 zip, so it has no effect on {policy}")
    gains = None if trace is None else recordings.read_for(subject.link, trace, reading)
    replay = (
        None
        if gains is None
        else dp.evaluate(subject.policy, subject.link, lam=subject.lam, replay=gains, lag=lag)
    )
    score = printer_for(subject.link).add_score(report := Report(json), subject, policy, subject.goal, seed)
    if seed and not hasattr(score, "gap_ci"):
        note("seed: the score is exact, so it has no effect")
    if gains is not None:
        recordings.add_replay(report, score, replay, len(gains))
    report.end()
