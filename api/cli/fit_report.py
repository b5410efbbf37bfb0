"""What `fit` says of a link: how the log was read, and whether the model holds on it."""

from typing import Any

from delaypower.cli import recordings
from delaypower.cli.figures import figures
from delaypower.cli.output import Report
from delaypower.common.errors import InputError, SolverError
from delaypower.common.notices import warn
from delaypower.eval.formats import percent

TOLERATED = 0.1


def summarise(report: Report, user: str, gains: Any, link: Any, *, is_auto: bool) -> dict[str, Any]:
    """Adds the text, and returns the facts. `user` is empty for a lone link."""
    import numpy as np

    from delaypower.envs.model.dynamics import dynamics_of

    dynamics, how, levels = dynamics_of(link), link.recording, 10 * np.log10(np.asarray(gains))
    summary = {"column": how.column, "unit": how.unit, "where": how.where}
    summary |= {"used": gains.used, "skipped": gains.skipped}
    summary |= {"mean_db": levels.mean(), "least_db": levels.min(), "greatest_db": levels.max()}
    summary |= {"scale": how.scale, "bands": dynamics.fading.bands, "mean_arrival": dynamics.mean_arrival}
    decibels = "dBm" if how.unit == "dbm" else "dB"
    chosen = "".join(f", {name} = {value}" for name, value in (how.where or {}).items())
    report.add(
        f"Column {how.column!r}{chosen}, read as {how.unit}: "
        f"used {gains.used:,} rows and skipped {gains.skipped:,}.\n"
        f"They range from {levels.min():.4g} to {levels.max():.4g} {decibels}, "
        f"with a mean of {levels.mean():.6g}.\n"
        f"The link has {dynamics.fading.bands} band(s), {dynamics.mean_arrival:.4g} packets a slot, "
        f"a buffer of {link.buffer} and rates up to {link.max_rate}."
    )
    if abs(np.log10(dynamics.fading.mean_inverse)) > 3:
        remedy = "use --normalize, or " * (how.scale == 1)
        report.add(f"At these gains the default lam is out of scale: {remedy}solve with --max-delay.")
    return summary | {"check": _check(report, user, np.asarray(gains) * how.scale, link, is_auto)}


def _check(report: Report, user: str, gains: Any, link: Any, is_auto: bool) -> dict[str, Any] | None:
    from delaypower.baselines.replays.fitting import check_fit

    prefix = f"{user}: " * bool(user)
    try:
        check = check_fit(link, gains)
    except (InputError, SolverError) as error:
        warn(f"{prefix}the fit could not be checked on the recording: {error}")
        return None
    alone = f" for {user} alone" * bool(user)
    report.add(f"A check, with the model's optimum{alone} at a delay of {check.model.delay:.3g}:")
    recordings.add_beside(report, *check)
    findings = [
        f"the {name} is {percent(abs(excess))} {'above' if excess > 0 else 'below'}"
        for name in ("power", "delay")
        if abs(excess := check.excess(name)) > TOLERATED
    ]
    if findings:
        remedy = "Take figures" if is_auto else "Leave out --bands, take figures"
        warn(
            f"{prefix}on the recording {' and '.join(findings)} what the model predicts. {remedy} from "
            "evaluate --trace, and meet a delay bound with solve --trace"
        )
    return {name: figures(each) for name, each in check._asdict().items()}
