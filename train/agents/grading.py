"""Scoring what an agent hands back: exactly if that can be done, and otherwise by playing it."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import CellType, FunctionType
from typing import Any

from delaypower.baselines.policies.policy_files import AnyPolicy, policy_from_dict
from delaypower.common.divergence import Diverged
from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import notes_muted
from delaypower.eval.goals import Goal
from delaypower.eval.probing import models
from delaypower.eval.probing.acting import DISTURBED, can_draw
from delaypower.eval.scoring.appraisal import Appraisal, played
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.eval.wrapped.borrowing import borrowed
from delaypower.eval.wrapped.drivers import driver_for
from delaypower.eval.wrapped.layers import active_wrappers, layers
from delaypower.train.adapted import Adapted
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.learners.knowledge import blanked

UNRELATED = (DeprecationWarning, PendingDeprecationWarning, ResourceWarning)


class LacksItsEnv(InputError):
    """The agent wrapped its environments, and gave a policy that does not show whether it needs that."""


@dataclass(frozen=True)
class Grade:
    """`model` is what the agent gave. It `needs_env` if it had to be played behind its own wrappers."""

    appraisal: Appraisal
    model: Any
    warnings: list[str]
    needs_env: bool = False


@dataclass(frozen=True)
class Grader:
    """`steps` is the budget of the run."""

    goal: Goal
    seed: int
    steps: float = math.inf

    def factory(self) -> EnvFactory:
        bound = {} if self.goal.bound is None else self.goal.objective.keywords
        return EnvFactory(*self.goal.paid, self.seed, **bound, scored=(self.goal.system, self.goal.lam))

    def grade(self, result: Any, *, final: bool = True, wrappers: Sequence[str] = ()) -> Grade:
        """`result` is a policy or `(policy, env)`, of an agent that has played behind `wrappers`.

        Unless it is final, its training must not notice.
        """
        policy, env = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        policy = self._on_its_link(models.owner(policy))
        own_env = models.env_of(policy)
        wrappers = sorted(set(wrappers) - policy.stands_for) if isinstance(policy, Adapted) else wrappers
        if wrappers and env is None and own_env is None and not isinstance(policy, AnyPolicy):
            raise LacksItsEnv(
                f"agent: it played behind {', '.join(wrappers)}, so its policy may not take raw observations "
                "and actions. Return (policy, env), with env wrapped as the policy needs; if it needs no "
                "wrapper, return (policy, make_env())"
            )
        scorer = scorer_for(self.goal, self.steps)
        with global_generators_kept(), notes_muted():
            if env is not None:
                self._check_problem(env)
            if env is None or env is own_env or not active_wrappers(env):
                try:
                    with collecting_warnings() as raised:
                        found = scorer.appraise(_stand_in(policy, env), final=final, seed=self.seed)
                    return Grade(found, policy, raised)
                except InputError as error:
                    # A policy that comes with an environment may need batches of that one's size.
                    if isinstance(error, Diverged) or (env is None and not isinstance(error, NeedsSampling)):
                        raise
            return self._played(policy, own_env if env is None else env, final)

    def _on_its_link(self, policy: Any) -> Any:
        """A table that was made for `make_env.rules` becomes one for the real link."""
        link = self.goal.system
        if (
            isinstance(policy, AnyPolicy)
            and policy.link != link
            and policy.link == blanked(self.goal.paid[0])
        ):
            return policy_from_dict(policy.to_dict() | {"link": link, "lam": self.goal.lam})
        return policy

    def _played(self, policy: Any, env: Any, final: bool) -> Grade:
        env = self.factory()() if env is None else env
        needs_env = bool(active_wrappers(env, besides="VecNormalize" * models.is_algorithm(policy)))
        with collecting_warnings() as raised:
            with borrowed(env) as exposed:
                if exposed and not final:
                    raise InputError("env: it cannot be copied, and playing it would disturb the training")
            warnings.filterwarnings("ignore", DISTURBED)  # training is over
            self._check_problem(env)
            draws = can_draw(_stand_in(policy, env), driver_for(env))
            player = policy if final else _stand_in(policy, env)
            found = played(player, draws, final, 1, env=env, seed=self.seed, **self.goal.objective.keywords)
        return Grade(found, policy, raised, needs_env)

    def _check_problem(self, env: Any) -> None:
        played, (link, lam) = driver_for(env).problem(), self.goal.paid
        if played.link != link:
            fault = "plays another link than this run's"
        elif played.has_lam and played.lam != lam and self.goal.bound is None:  # bounds may move it
            fault = f"has lam = {played.lam:g}, but this run has {lam:g}"
        elif played.replays:
            fault = "replays a recording in place of this run's channel"
        else:
            return
        raise InputError(f"env: the agent's environment {fault}; return (policy, env) built on make_env()")


def _stand_in(policy: Any, env: Any) -> Any:
    """A copy where one can be made, since being asked leaves its mark on a policy with memory.

    If it holds `env`, so does the copy.
    """
    memo = {} if env is None else {id(layer): layer for layer in layers(env)}
    if isinstance(policy, AnyPolicy | Adapted) or models.is_algorithm(policy) or models.is_network(policy):
        return policy
    try:
        if not isinstance(policy, FunctionType):
            return copy.deepcopy(policy, memo)
        held = [cell.cell_contents for cell in policy.__closure__ or ()], policy.__defaults__
        (contents, defaults), keywords = copy.deepcopy((held, policy.__kwdefaults__), memo)
        twin = FunctionType(
            policy.__code__, policy.__globals__, None, defaults, tuple(map(CellType, contents))
        )
        twin.__kwdefaults__ = keywords
    except Exception:  # a policy may hold anything
        return policy
    return twin


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += dict.fromkeys(
        str(each.message) for each in caught if not issubclass(each.category, UNRELATED)
    )
