"""Any policy on a recording. It is asked at the recorded gains, which may lie off the link's own."""

from typing import Any

import numpy as np

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.replays.senders import Sender
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.eval.probing.asking import Scheduler
from delaypower.eval.probing.memory import SAMPLE, check_memoryless
from delaypower.eval.probing.models import owner


def sender_for(policy: Any, link: Link, gains: np.ndarray, sampled: bool) -> Sender:
    policy = owner(policy)
    if isinstance(policy, AnyPolicy):
        policy.check_fits(link)
    if isinstance(policy, Policy):
        return Sender.of(policy, link)
    dynamics, scheduler = dynamics_of(link), Scheduler(policy, link)
    certain = np.eye(dynamics.actions.count)

    def ask(state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return scheduler.sending(state, gain) if sampled else certain.take(scheduler.sent(state, gain), 0)

    # A recording may hold too few distinct gains to show memory, so the link's own are added.
    tried = np.concatenate([gains[:: 1 + len(gains) // SAMPLE], dynamics.fading.spread(SAMPLE)])
    check_memoryless(ask, link, not scheduler.is_trusted, np.unique(tried))
    return Sender(link, ask)
