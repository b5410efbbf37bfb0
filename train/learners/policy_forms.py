"""The one place that chooses the form of a learner's policy: thresholds on a link, savings on a cell."""

from typing import Any

import numpy as np

from delaypower.baselines.policies.joint_policies import JointPolicy
from delaypower.baselines.policies.network_policies import MarginalValueNetwork, ValueNetwork
from delaypower.baselines.policies.piecewise import from_pieces
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System


class LinkForms:
    def __init__(self, rules: System) -> None:
        self.rules = rules

    def of_table(self, values: np.ndarray, error_rates: np.ndarray) -> Any:
        """The policy that is greedy for the values of every joint state that a slot can leave."""
        (user,) = sharing_of(self.rules).users
        future = values[user.left_pairs].reshape(*user.start.shape, -1)
        future += (user.drop_penalty * user.expired + user.mode_power)[:, None]
        best = user.actions.best(future, user.blocked, error_rate=error_rates[0])
        return from_pieces(self.rules.one_link(), best)

    def of_value_network(self, layers: Any, price: float, error_rates: np.ndarray, table: Any) -> Any:
        return self.of_table(table(), error_rates)

    def of_model(self, model: Any) -> Any:
        return model


class CellForms(LinkForms):
    def of_table(self, values: np.ndarray, error_rates: np.ndarray) -> Any:
        return JointPolicy(self.rules, None, values, error_rates)

    def of_value_network(self, layers: Any, price: float, error_rates: np.ndarray, table: Any) -> Any:
        return ValueNetwork(self.rules, None, layers, price, error_rates)

    def of_model(self, model: Any) -> Any:
        network = next(part for part in model.policy.modules() if hasattr(part, "worth"))
        return MarginalValueNetwork(self.rules, None, network.layers(), network.price)


def forms_for(rules: System) -> LinkForms:
    return LinkForms(rules) if isinstance(rules, Link) else CellForms(rules)
