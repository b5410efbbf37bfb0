"""The cost signal of a constrained MDP. A bound holds when its cost's long-run mean is within its limit."""

from typing import Any

import numpy as np

from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import Sharing


class CostSignal:
    """`limits` has an entry for each bound and user, delay first."""

    def __init__(self, objective: Objective, sharing: Sharing) -> None:
        self._bounds, self._shares = objective.bounds, np.array(sharing.arrival_shares)
        self._loads = np.array([user.mean_arrival for user in sharing.users])
        self.limits = np.ravel([bound.limits for bound in self._bounds])

    def of(self, packets: dict[str, Any]) -> dict[str, Any]:
        """The keys `costs` and `cost`, from each user's packets in a slot's `info`."""
        # A refused packet has no delay. Charging it the limit keeps it out of the mean.
        costs = [
            (packets["queues"] + packets["refusals"] * limits if name == "max_delay" else packets["losses"])
            / self._loads
            for name, limits in self._bounds
        ]
        return {"costs": np.concatenate(costs, axis=-1), "cost": costs[0] @ self._shares}
