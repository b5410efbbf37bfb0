"""Reading saved policies."""

from typing import Any

import numpy as np

from delaypower.baselines.policies.cell_policies import (
    CellPolicy,
    CongestionPolicy,
    SeparatePolicy,
    TurnPolicy,
)
from delaypower.baselines.policies.joint_policies import JointPolicy, MixedPolicy
from delaypower.baselines.policies.network_policies import MarginalValueNetwork, ValueNetwork
from delaypower.baselines.policies.piecewise import Policy, RandomizedPolicy, ThresholdPolicy
from delaypower.baselines.policies.predictive import PredictivePolicy
from delaypower.baselines.policies.stored import POLICY_VERSION
from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.envs.model.objective import Objective, objective_for
from delaypower.envs.model.system import System, system_from_dict

AnyPolicy = Policy | CellPolicy
CELL_KINDS: dict[str, Any] = {
    kind.kind: kind
    for kind in (
        JointPolicy,
        MixedPolicy,
        SeparatePolicy,
        CongestionPolicy,
        TurnPolicy,
        ValueNetwork,
        MarginalValueNetwork,
        PredictivePolicy,
    )
}


def read_policy(path: files.PathLike) -> AnyPolicy:
    document = files.read_document(path, "policy", POLICY_VERSION)
    with files.blaming(path):
        return policy_from_dict(document)


def policy_from_dict(stored: dict[str, Any]) -> AnyPolicy:
    link = stored["link"] if isinstance(stored["link"], System) else system_from_dict(stored["link"])
    bounds = stored.get("bounds") and objective_for(link, **stored["bounds"]).keywords
    return _from_table(link, stored).under(bounds or {})


def for_bounds(policy: AnyPolicy, system: System, objective: Objective, **parts: Any) -> AnyPolicy:
    """A policy that was made at some prices as a means to keep bounds, with those bounds as its problem."""
    stored: Any = policy.to_dict() | {"link": system, "lam": None, "bounds": objective.keywords}
    return policy_from_dict(stored | ({"parts": stored["parts"] | parts} if parts else {}))


def _from_table(link: System, stored: dict[str, Any]) -> AnyPolicy:
    if "parts" in stored:
        return CELL_KINDS[stored["kind"]](link, stored["lam"], **stored["parts"])
    name, kind = ("probs", RandomizedPolicy) if "probs" in stored else ("rates", ThresholdPolicy)
    edges, choices = stored["edges"], stored[name]
    if [len(row) + 1 for row in edges] != [len(row) for row in choices]:
        raise InputError(f"{name}: needs a row for each row of edges, with one more entry")
    width = max(map(len, choices))
    limits.refuse_above(limits.TABLE_ENTRIES, len(edges) * width, "edges: rows * longest row")
    edges = [row + [np.inf] * (width - 1 - len(row)) for row in edges]
    choices = [row + row[-1:] * (width - len(row)) for row in choices]
    return kind(link.one_link(), edges, choices, stored["lam"], by_state=bool(stored.get("by_state")))
