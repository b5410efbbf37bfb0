"""One run of a benchmark, what it gives back, and its rows in results.csv and curves.csv."""

from dataclasses import dataclass, field, replace
from typing import Any

from delaypower.baselines.classical.by_name import CLASSICAL
from delaypower.baselines.policies.stored import bounds_among
from delaypower.baselines.solving.comparators import Comparator
from delaypower.envs.model.objective import bound_text
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.goals import Bounded, Goal, goal_for
from delaypower.eval.records.brackets import Ends
from delaypower.eval.records.curve import CURVE_FIGURES, Checkpoint, Row, ranked_gaps, slots_to
from delaypower.eval.records.tracks import BLACK_BOX, overruns

OPTIMUM = "optimum"
REFERENCES = (OPTIMUM, *CLASSICAL)
# Any field of `Job`, `Outcome` or `Checkpoint` can be a column.
RESULT_COLUMNS = (
    *("scenario", "lam", "algo", "seed", "status", "gap", "power", "delay", "loss", "steps", "seconds"),
    *("error", "sampled", "gap_low", "gap_high", "warnings", "at_most", "sampled_gap", "randomness"),
    *("track", "budget", "overrun", "max_delay", "max_loss", "violation", "bounded_gap", "online_gap"),
    *("slots_to_10pct", "slots_to_1pct", "policy", "spend", "optimal_spend", "online_violation"),
    *("least_gap", "bracket_lower", "bracket_upper", "safety_test"),
)
CURVE_COLUMNS = (
    *("scenario", "lam", "algo", "seed", "track", "max_delay", "max_loss"),
    *("steps", "gap", "least_gap", "optimal_spend", *CURVE_FIGURES),
)


@dataclass(frozen=True)
class Job:
    """`recipe` holds all that decides the result besides the problem and the seed.

    `comparator` and `bound` carry what is slow to find to the worker, which would otherwise find it again.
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
    bound: Bounded | None = field(default=None, repr=False, compare=False)

    @property
    def bounds(self) -> dict[str, Any]:
        return bounds_among(vars(self))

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

    def goal(self) -> Goal:
        return goal_for(system_from_dict(self.link), **self.bounds or {"lam": self.lam})


@dataclass(frozen=True)
class Outcome:
    """A run's checkpoints, or the `error` that ended it. `warnings` say why its figures may be wrong.

    The optimum and the classical schedulers have only a `final` one. Its `seconds` are the whole job's.
    """

    error: str | None = None
    final: Checkpoint = field(default_factory=lambda: Checkpoint.from_some({"gap": None}))
    curve: list[Checkpoint] = field(default_factory=list)
    track: str = BLACK_BOX
    ends: Ends | None = None
    optimal_spend: float | None = None
    scoring_seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    traceback: str | None = None
    versions: dict[str, str] = field(default_factory=dict)
    policy: dict[str, Any] | None = None
    model: str | None = None  # the file that holds a policy with no table
    needs_env: bool = False
    files: dict[str, bytes] = field(default_factory=dict, repr=False)  # on their way from the worker


@dataclass(frozen=True)
class Record:
    """`policy_file` is what `load_policy` opens, from the benchmark's folder."""

    job: Job
    outcome: Outcome
    command: str = ""
    policy_file: str | None = None

    def row(self) -> Row:
        job, outcome, final = self.job, self.outcome, self.outcome.final
        gaps, budget = ranked_gaps(outcome.curve, bool(job.bounds)), job.recipe.get("steps")
        lower, upper = outcome.ends or (None, None)
        derived = {
            "status": "failed" if outcome.error else "ok",
            "sampled": final.gap_low is not None,
            "randomness": None if final.sampled_gap is None else final.randomness or 0.0,
            "warnings": " | ".join(outcome.warnings) or None,
            "at_most": outcome.ends is not None,
            "budget": budget,
            "overrun": overruns(final.steps, budget),
            "slots_to_10pct": slots_to(0.1, gaps),
            "slots_to_1pct": slots_to(0.01, gaps),
            "policy": self.policy_file,
            "bracket_lower": lower,
            "bracket_upper": upper,
        }
        return self._columns(RESULT_COLUMNS, final.row() | derived)

    def points(self) -> list[Row]:
        return [self._columns(CURVE_COLUMNS, each.row()) | each.users for each in self.outcome.curve]

    def _columns(self, names: tuple[str, ...], figures: Row) -> Row:
        known = vars(self.job) | vars(self.outcome) | figures
        return {name: known[name] for name in names}

    def against(self, ends: Ends) -> "Record":
        """With its gaps measured against these ends, which are equal at an optimum. Exact gaps stay."""
        if (old := self.outcome.ends) is None:
            return self
        final, *curve = (each.against(old, ends) for each in (self.outcome.final, *self.outcome.curve))
        outcome = replace(self.outcome, final=final, curve=curve, ends=ends if ends[0] < ends[1] else None)
        return replace(self, outcome=outcome)
