"""The model's optimum at the multiplier that meets a delay bound on a recording.

The recorded delay jumps with the multiplier, and need not fall with it. So the search keeps one policy
that is on time and one that is late, and across a jump it randomises between the two.
"""

from dataclasses import dataclass, field
from hashlib import sha256

import numpy as np

from delaypower.baselines.constraints import SLACK
from delaypower.baselines.link_solver.objectives import solve_link
from delaypower.baselines.link_solver.policy_iteration import Optimum
from delaypower.baselines.link_solver.tradeoff import MOST_STEPS, Tradeoff
from delaypower.baselines.policies.mixing import mix
from delaypower.baselines.policies.piecewise import Policy, from_pieces
from delaypower.baselines.replays.passes import ReplayScore, Sender, forward, score_on
from delaypower.baselines.results import Solution
from delaypower.common.errors import InputError
from delaypower.common.progress import Report, reporting
from delaypower.envs.model.draws import Replay
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective

CLOSE = 1e-3  # the share below the bound at which the search stops
SAME_MULTIPLIER = 1 + 1e-10
USUAL_PASSES = 12


@dataclass(frozen=True)
class ReplaySolution(Solution):
    """The figures are the model's, and `recording` holds the policy's exact score on the recording."""

    recording: ReplayScore = field(kw_only=True)


def solve_on(link: Link, objective: Objective, gains: np.ndarray) -> ReplaySolution:
    link.without_powers("solving on a recording").check_solved()
    if objective.name not in ("lam", "max_delay"):
        raise InputError(f"{objective.name}: it is not offered on a recording; give max_delay or lam")
    with reporting() as report:
        limits = objective.limits("max_delay")
        best = _Search(link, gains, limits[0], report).run() if limits else solve_link(link, objective)
        report(1, "Solving on the recording")
    return ReplaySolution(
        **vars(best), recording=score_on(Sender.of(best.policy, link), link, Replay(gains), best.lam)
    )


class _Search:
    def __init__(self, link: Link, gains: np.ndarray, bound: float, report: Report) -> None:
        self._link, self._gains, self._bound, self._report = link, gains, bound, report
        self._tradeoff = Tradeoff(link, max(bound, 1.0))
        self._delays: dict[bytes, float] = {}
        self._passes = 0

    def run(self) -> Solution:
        tradeoff = self._tradeoff
        fast = tradeoff.fastest()
        if (least := self._delay_of(fast)) > self._bound * (1 + SLACK):
            raise InputError(
                f"max_delay: {self._bound:.12g} cannot be met; on the recording, the model's fastest "
                f"policy has a delay of {least:.12g}"
            )
        falling, slow = tradeoff.falling(fast), None
        while not self._is_close(self._delay_of(fast)):
            if slow is None:
                if (tried := next(falling, None)) is None:  # even the cheapest policy is on time
                    break
            elif slow.lam and fast.lam > slow.lam * SAME_MULTIPLIER:
                tried = tradeoff.at((fast.lam * slow.lam) ** 0.5, fast)
            else:
                return tradeoff.solution(fast, self._randomise(fast, slow))
            fast, slow = (fast, tried) if self._delay_of(tried) > self._bound else (tried, slow)
        return tradeoff.solution(fast)

    def _randomise(self, fast: Optimum, slow: Optimum) -> Policy:
        best, other = self._tradeoff.policy(fast), self._tradeoff.policy(slow)
        ends, everywhere = (best, other), np.ones(fast.averages.occupancy.shape)
        on_time, late = 1.0, 0.0  # the fast policy's share
        for _ in range(MOST_STEPS):
            share = (on_time + late) / 2
            mixture = mix(self._link, ends, [share * everywhere, (1 - share) * everywhere])
            if (delay := self._play(mixture)) > self._bound:
                late = share
            else:
                on_time, best = share, mixture
                if self._is_close(delay):
                    break
        return best

    def _is_close(self, delay: float) -> bool:
        return delay >= self._bound * (1 - CLOSE)

    def _delay_of(self, optimum: Optimum) -> float:
        """With atoms, many multipliers share one policy, which is played once."""
        policy = from_pieces(self._link, optimum.pieces)
        key = sha256(policy.edges.tobytes() + policy.rates.tobytes()).digest()
        if key not in self._delays:
            self._delays[key] = self._play(policy)
        return self._delays[key]

    def _play(self, policy: Policy) -> float:
        self._passes += 1
        share = self._passes / (self._passes + USUAL_PASSES / 4)
        text = f"Solving on the recording, pass {self._passes}"
        sender = Sender.of(policy, self._link)
        return forward(sender, self._link, self._gains, lambda *_: self._report(share, text)).delay
