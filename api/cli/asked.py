"""What a command was given, as its printer needs it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from delaypower.common.notices import warn


@dataclass(frozen=True)
class Asked:
    """`name` is the link's for `solve`, and the policy's for `evaluate`."""

    name: str
    objective: dict[str, Any]
    json: bool
    gains: Any = None
    bins: int | None = None
    out: Path | None = None
    seed: int = 0
    lag: int | None = None

    def goal(self, system: Any, lam: float) -> Any:
        from delaypower.eval.goals import goal_for

        return goal_for(
            system, lam, max_delay=self.objective["max_delay"], max_loss=self.objective["max_loss"]
        )

    def check_seed(self, score: Any) -> None:
        if self.seed and not hasattr(score, "gap_ci"):
            warn("seed: the score is exact, so it has no effect")
