"""delaypower evaluate and delaypower diagnose"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from delaypower.cli import options, recordings
from delaypower.cli.output import Report
from delaypower.cli.printers import printer_for
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.eval.formats import percent

MOST_ROWS = 12
FACTS = ["gap", "too_little", "too_much", "wrong_power", "wrong_sleep", "by_queue", "occupancy", "lam"]


@options.with_log_options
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
    json: options.Json = False,
    **log: Any,
) -> None:
    """Compute a policy's gap: how much more it costs than the optimal policy.

    With a bound, it also says by how much the policy breaks it. A policy that was made for a bound is
    scored under it. The log in --trace is read with the options that `fit` stored in the link file, unless
    you give others.
    """
    import delaypower as dp
    from delaypower.train.saved.subjects import open_subject

    reading = options.reading(trace, **log)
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


def diagnose(
    policy: options.PolicyArgument,
    link: options.PolicyLink = None,
    lam: options.PolicyLam = None,
    max_delay: options.MaxDelays = None,
    max_loss: options.MaxLosses = None,
    sampled: Annotated[
        bool, Option("--sampled", help="Let a network draw its actions from its probabilities.")
    ] = False,
    normalization: options.Normalization = None,
    trust: options.Trust = False,
    out: Annotated[Path | None, Option(help="Draw the loss in this picture (.png, .pdf or .svg).")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Say where a policy's gap comes from: which queues, which gains, and which kind of mistake."""
    import delaypower as dp
    from delaypower.eval.plots import style
    from delaypower.eval.plots.picture_files import check_replaceable
    from delaypower.train.saved.subjects import open_subject

    if out is not None:
        style.check_format(out)
        check_replaceable(out, force)
    given = {"lam": lam} | options.bounds(max_delay, max_loss)
    subject = open_subject(policy, link, given, normalization, trust)
    if sampled and hasattr(subject.policy, "rates"):
        raise InputError(
            "sampled: this policy is a table with no probabilities; give a run's network.json or model.zip"
        )
    aim: Any = subject.keywords | {"lam": subject.lam}
    found = dp.diagnose(subject.policy, subject.link, **aim, sampled=sampled)
    if out is not None:
        style.save(dp.plot(found), out)
    report = Report(json)
    names = FACTS + ["violation", "bounded_gap"] * (found.bounded_gap is not None)
    report.add(str(found), **{name: getattr(found, name) for name in names})
    queues = sorted(
        queue for queue in (-found.by_queue).argsort()[:MOST_ROWS] if found.by_queue[queue] > 1e-9
    )
    rows = [[str(queue), percent(found.by_queue[queue]), percent(found.occupancy[queue])] for queue in queues]
    report.table(["Queue", "Its part of the gap", "Share of slots"], rows, 0)
    report.end(f"Wrote {out}" * bool(out), picture=out)
