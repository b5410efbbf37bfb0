"""delaypower diagnose"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from delaypower.cli import options, output
from delaypower.common.errors import InputError
from delaypower.eval.formats import percent

MOST_ROWS = 12
FACTS = ["gap", "too_little", "too_much", "wrong_power", "wrong_sleep", "by_queue", "occupancy", "lam"]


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
        raise InputError("sampled: this policy is a table with no probabilities; give a run's model.zip")
    aim: Any = subject.keywords | {"lam": subject.lam}
    found = dp.diagnose(subject.policy, subject.link, **aim, sampled=sampled)
    if out is not None:
        style.save(dp.plot(found), out)
    report = output.Report(json)
    names = FACTS + ["violation", "bounded_gap"] * (found.bounded_gap is not None)
    report.add(str(found), **{name: getattr(found, name) for name in names})
    queues = sorted(
        queue for queue in (-found.by_queue).argsort()[:MOST_ROWS] if found.by_queue[queue] > 1e-9
    )
    rows = [[str(queue), percent(found.by_queue[queue]), percent(found.occupancy[queue])] for queue in queues]
    report.table(["Queue", "Its part of the gap", "Share of slots"], rows, 0)
    report.end(f"Wrote {out}" * bool(out), picture=out)
