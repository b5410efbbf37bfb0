"""What every policy of ours shares: the problem that it was made for, and its file."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

from delaypower.common import files

POLICY_VERSION = 6
NETWORK = "network"  # the kind of a policy file that needs torch
BOUNDS = ("max_delay", "max_loss")


def bounds_among(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Empty without a bound."""
    return {name: keywords[name] for name in BOUNDS if keywords.get(name) is not None}


class StoredPolicy(ABC):
    """`link`, `lam` and `bounds` record what it was made for, and so what it is scored on by default."""

    link: Any
    lam: float | None
    bounds: Mapping[str, Any] = MappingProxyType({})

    def under(self, objective: Mapping[str, Any]) -> Self:
        """The same policy, made for the bounds among these keywords."""
        twin = copy.copy(self)
        twin.bounds = bounds_among(objective)
        return twin

    @abstractmethod
    def _table(self) -> dict[str, Any]: ...

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        return {"link": self.link.to_dict(), "lam": self.lam, "bounds": dict(self.bounds), **self._table()}

    def save(self, path: files.PathLike) -> None:
        """Write the policy, with its link and objective, as versioned JSON."""
        files.write_document(path, "policy", POLICY_VERSION, self.to_dict())
