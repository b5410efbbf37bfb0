"""The one place that chooses what the commands print for a link or a cell."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from delaypower.common.notices import warn

if TYPE_CHECKING:
    from delaypower.baselines.optimum.goals import Goal
    from delaypower.envs.model.system import System
    from delaypower.train.runs.run import Run
    from delaypower.train.saved.subjects import Subject


@dataclass(frozen=True)
class Asked:
    """What the command was given. `name` is the link's for `solve`, and the policy's for `evaluate`."""

    name: str
    objective: dict[str, Any]
    json: bool
    gains: Any = None
    bins: int | None = None
    out: Path | None = None
    seed: int = 0

    def goal(self, system: "System", lam: float) -> "Goal":
        from delaypower.baselines.optimum.goals import goal_for

        return goal_for(system, lam, self.objective["max_delay"], self.objective["max_loss"])

    def check_seed(self, score: Any) -> None:
        if self.seed and not hasattr(score, "gap_ci"):
            warn("seed: the score is exact, so it has no effect")


class Printer(Protocol):
    def print_solution(self, best: Any, asked: Asked) -> None: ...

    def print_score(self, subject: "Subject", asked: Asked) -> None: ...

    def print_run(self, run: "Run", about: dict[str, Any], json: bool) -> None: ...


def printer_for(system: "System") -> Printer:
    from delaypower.cli import cells, links

    return links if system.has_thresholds else cells
