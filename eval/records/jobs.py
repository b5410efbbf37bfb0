"""One run of a benchmark, and what it gives back."""

from dataclasses import dataclass, field, replace
from typing import Any

from delaypower.baselines.classical.by_name import CLASSICAL
from delaypower.baselines.solving.comparators import Comparator
from delaypower.envs.model.objective import bound_text
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.goals import Goal, goal_for
from delaypower.eval.records.brackets import Ends, least_gap, rebased
from delaypower.eval.records.tracks import BLACK_BOX, LEARNERS, MODEL, RULES

OPTIMUM = "optimum"
REFERENCES = (OPTIMUM, *CLASSICAL)


@dataclass(frozen=True)
class Job:
    """`recipe` holds all that decides the result besides the problem and the seed.

    `comparator` carries a cell's optimum or bracket to the worker, which would otherwise find it again.
    Under a bound, `lam` is the multiplier of its optimum.
    """

    scenario: str
    link: dict[str, Any]
    lam: float
    algo: str
    seed: int | None
    recipe: dict[str, Any]
    agent: bytes | None = field(default=None, repr=False)
    comparator: Comparator | None = field(default=None, repr=False, compare=False)
    max_delay: Any = None
    max_loss: Any = None

    @property
    def bounds(self) -> dict[str, Any]:
        """As keywords; empty without a bound."""
        given = {"max_delay": self.max_delay, "max_loss": self.max_loss}
        return {name: limit for name, limit in given.items() if limit is not None}

    @property
    def aim(self) -> float | str:
        """Its `lam`, or its bound as text."""
        return bound_text(**self.bounds) or self.lam

    @property
    def key(self) -> tuple[str, float | str, str, int | None]:
        return self.scenario, self.aim, self.algo, self.seed

    @property
    def entrant(self) -> str:
        """The name that must have one `recipe` in a folder. Under a bound, the default budget is larger."""
        return self.algo + " under a bound" * bool(self.bounds)

    @property
    def usual_track(self) -> str:
        """The track of a built-in algorithm, and of an agent that reads nothing."""
        return MODEL if self.seed is None else RULES if self.algo in LEARNERS else BLACK_BOX

    def goal(self) -> Goal:
        return goal_for(system_from_dict(self.link), **self.bounds or {"lam": self.lam})


@dataclass(frozen=True)
class Outcome:
    """A run's figures, or the `error` that ended it. `seconds` includes the scoring.

    They are exact unless there is a `gap_ci`, the 95% interval of a sampled gap or bounded gap.
    `warnings` say why they may be wrong. On a cell too large to solve, the true gap is `at_most` this,
    which is measured against the lower of the bracket's `ends`.
    For a policy with probabilities, `drawing` is the curve of its sampled gap and its randomness.
    `curve_figures` has other figures at the points of `curve`. Older files open with a new field's default.
    """

    error: str | None = None
    gap: float | None = None
    power: float | None = None
    delay: float | None = None
    loss: float | None = None
    steps: int | None = None
    seconds: float | None = None
    curve: list[tuple[int, float]] = field(default_factory=list, repr=False)
    policy: dict[str, Any] | None = field(default=None, repr=False)
    versions: dict[str, str] = field(default_factory=dict, repr=False)
    traceback: str | None = field(default=None, repr=False)
    gap_ci: tuple[float, float] | None = None
    warnings: list[str] = field(default_factory=list)
    at_most: bool = False
    drawing: list[tuple[int, float, float]] = field(default_factory=list, repr=False)
    track: str | None = None
    violation: float | None = None
    bounded_gap: float | None = None
    scoring_seconds: float | None = field(default=None, repr=False)
    online_gap: float | None = None
    model: str | None = field(default=None, repr=False)  # the file that holds a policy with no table
    needs_env: bool = field(default=False, repr=False)
    files: dict[str, bytes] | None = field(default=None, repr=False)  # on their way from the worker
    spend: float | None = None
    optimal_spend: float | None = field(default=None, repr=False)
    online_violation: float | None = None
    curve_figures: dict[str, list[Any]] = field(default_factory=dict, repr=False)
    ends: Ends | None = field(default=None, repr=False)

    @property
    def least_gap(self) -> float | None:
        return least_gap(self.gap, self.ends)

    def against(self, old: float, ends: Ends) -> "Outcome":
        """With its gaps to the cost `old` measured against these ends, which are equal at an optimum."""

        def moved(gap: float | None) -> Any:
            return rebased(gap, old, ends[0])

        return replace(
            self,
            gap=moved(self.gap),
            gap_ci=self.gap_ci and (moved(self.gap_ci[0]), moved(self.gap_ci[1])),
            curve=[(steps, moved(gap)) for steps, gap in self.curve],
            drawing=[(steps, moved(gap), randomness) for steps, gap, randomness in self.drawing],
            at_most=(is_open := ends[0] < ends[1]),
            ends=ends if is_open else None,
        )
