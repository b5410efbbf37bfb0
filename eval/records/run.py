"""A training run: what was asked for, and what it has learned so far."""

import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from delaypower.baselines.policies.stored import bounds_among
from delaypower.baselines.results import Score, spend_of
from delaypower.baselines.solving.solve import solve
from delaypower.envs.model.link import as_link
from delaypower.envs.model.objective import Objective, objective_for
from delaypower.envs.model.system import System
from delaypower.eval.goals import FAILED, Goal, goal_for, has_failed
from delaypower.eval.probing.origins import Origin
from delaypower.eval.records.brackets import Ends
from delaypower.eval.records.curve import FIGURES, Checkpoint, ranked_gaps, slots_to
from delaypower.eval.records.tracks import BLACK_BOX, overruns

AGENTS_WRAPPERS = ("its agent's wrappers",)
LIBRARIES = ("delaypower", "gymnasium", "numpy", "scipy", "torch", "stable-baselines3", "sb3-contrib")


@dataclass
class Run:
    """What `learn` returns.

    Attributes:
        lam: The price of waiting at which the run is scored. Under `max_delay` it is the optimal Lagrange
            multiplier, which the learner never sees. Under `max_loss`, the same goes for `link`'s drop
            penalties.
        track: What the algorithm was told: "black-box" (nothing), "rules" (of a slot) or "model" (all).
        steps: The budget, in slots. Training runs in whole rounds, so `curve[-1].steps` may be a little more.
        overrun: Whether it played over 10% more than its budget.
        curve: The checkpoints, from the untrained policy to the final one.
        finished: False if the run was stopped; `resume` continues it.
        model: The network or Stable-Baselines3 model, or whatever your agent returned. A run from `load_run`
            has it only if it is a network of ours that no table stands for.
        agent: Whether `algo` names your own agent.
        needs_env: Whether the model was trained behind wrappers, and so must be played behind them.
        ends: On a bracketed problem, the lower and upper end of the bracket that its gaps refer to.
    """

    algo: str
    link: System = field(repr=False)
    lam: float
    max_delay: Any
    steps: int
    seed: int
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    curve: list[Checkpoint] = field(default_factory=list, repr=False)
    finished: bool = False
    folder: Path | None = None
    model: Any = field(default=None, repr=False, compare=False)
    agent: bool = field(default=False, repr=False)
    needs_env: bool = field(default=False, repr=False)
    max_loss: Any = None
    track: str = BLACK_BOX
    ends: Ends | None = field(default=None, repr=False)
    scoring_seconds: float = field(default=0.0, repr=False, compare=False)

    def __repr__(self) -> str:
        reached = "not begun"
        if self.curve:
            name = "gap" if (last := self.curve[-1]).bounded_gap is None else "bounded_gap"
            reached = f"{name}={getattr(last, name):.3g} after {last.steps:,} slots"
            reached = f"least_gap={last.least_gap:.3g}, " + reached if self.ends else reached
        stopped = ", stopped" * (bool(self.curve) and not self.finished)
        where = f", in {self.folder}" * bool(self.folder)
        is_unmet = bool(self.curve) and has_failed(self.curve[-1].safety_test)
        stopped = f", {FAILED}" * is_unmet + ", over budget" * self.overrun + stopped
        return (
            f"Run({self.algo}, {self.track}, {self.objective}, seed={self.seed}, {reached}{stopped}{where})"
        )

    @property
    def bounds(self) -> dict[str, Any]:
        """As keywords; empty without a bound."""
        return bounds_among(vars(self))

    @property
    def objective(self) -> Objective:
        return objective_for(self.link, **self.bounds or {"lam": self.lam})

    @property
    def goal(self) -> Goal:
        return goal_for(self.link, self.lam, **self.bounds)

    @property
    def origin(self) -> Origin:
        return Origin(self.link, self.lam, self.bounds, AGENTS_WRAPPERS * self.needs_env)

    @property
    def overrun(self) -> bool:
        return bool(self.curve) and overruns(self.curve[-1].steps, self.steps)

    @property
    def online_gap(self) -> float | None:
        """What learning cost: 0.3 means that the slots of training cost 30% more than the optimum's would.

        None on a bracketed problem, and for a run that began before release 0.4.
        """
        return self.curve[-1].online_gap

    @property
    def online_violation(self) -> float | None:
        """Under a bound: 0.3 means that the slots of training, taken together, were 30% over the limit.

        It is that of the worst bound and user. None for a run that began before release 0.5.
        """
        return self.curve[-1].online_violation

    @property
    def slots_to_10pct(self) -> int | None:
        """The slots played until the gap fell to 10% and stayed there. None if it ends above 10%.

        Under a bound, it goes by the bounded gap, and within a bracket by `gap`, the larger figure.
        """
        return slots_to(0.1, ranked_gaps(self.curve, bool(self.bounds)))

    @property
    def slots_to_1pct(self) -> int | None:
        """The same for 1%."""
        return slots_to(0.01, ranked_gaps(self.curve, bool(self.bounds)))

    @property
    def policy(self) -> Any:
        """The final policy, as thresholds if it can be written so, and otherwise the `model`."""
        return self.model if self.curve[-1].policy is None else self.curve[-1].policy

    @property
    def score(self) -> Score:
        """The final policy's score."""
        last = self.curve[-1]
        by_user: Any = {
            plural: tuple(value for name, value in last.users.items() if name.startswith(kind))
            or (getattr(last, kind),)
            for kind, plural in (("delay", "delays"), ("loss", "losses"))
        }
        figures = {each.name: getattr(last, each.name) for each in fields(Score) if each.name in FIGURES}
        figures["bler"] = self.link.users[0].error_rate if last.bler is None else last.bler
        return Score(**figures, **by_user, lam=self.lam)

    @property
    def excess_power(self) -> float:
        """How much more power and drop penalties the final policy uses than the optimum at its delay."""
        link = as_link(self.link)
        best = solve(link, max_delay=min(self.score.delay, 1e100))
        learned, least = spend_of(self.score, link), spend_of(best, link)
        return learned / least - 1 if least else 0.0 if learned == 0 else np.inf


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended training. `run` holds what was learned so far."""

    def __init__(self, run: Run) -> None:
        super().__init__(f"stopped after {run.curve[-1].steps:,} steps")
        self.run = run


Watcher = Callable[[Run, int, int], None]  # the run, and how much of how much is done


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions
