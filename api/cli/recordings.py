"""What `solve` and `evaluate` read and print for `--trace`."""

from pathlib import Path
from typing import Any

from delaypower.cli.output import Report, figures, say
from delaypower.eval.formats import percent


def read_for(system: Any, trace: Path, reading: dict[str, Any]) -> Any:
    from delaypower.envs.recordings.gain_traces import gains_for

    gains = gains_for(system.one_link("trace"), trace, **reading)
    say(f"Read {gains.used:,} gains from {trace} and skipped {gains.skipped:,} rows.", stderr=True)
    return gains


def add_beside(
    report: Report, model: Any, recorded: Any, names: tuple[str, ...] = ("power", "delay", "loss")
) -> None:
    rows = [
        [name.capitalize(), *(f"{getattr(each, name):.6g}" for each in (model, recorded))]
        for name in names
        if name != "loss" or model.loss or recorded.loss
    ]
    report.table(["", "The model predicts", "On the recording, exactly"], rows)


def add_replay(report: Report, model: Any, replay: Any, rows: int) -> None:
    add_beside(report, model, replay, ("power", "delay", "loss", "lagrangian"))
    report.add(
        f"The hindsight cost is {replay.hindsight:.6g}, and the recorded Lagrangian is {percent(replay.gap)} "
        "above it.\nThat is the cost of a scheduler that knows every gain in advance, but no arrival. No "
        "policy does better, and one that cannot see ahead seldom comes close.\n"
        "The optimum is exact for the fitted model, not for the recording.",
        recording=figures(replay, "hindsight", "gap") | {"steps": rows},
    )
