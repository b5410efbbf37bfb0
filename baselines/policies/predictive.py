"""The scheduler `predictive`: model-predictive control, on a linear prediction of the gains."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from delaypower.baselines.chains.backward_induction import induction_for
from delaypower.baselines.policies.cell_policies import CellPolicy, SeparatePolicy, checked_array
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.envs.model.system import System

# Equally likely errors of a prediction, in standard deviations: for the present slot, and for later ones.
ERRORS_NOW, ERRORS_LATER = (ndtri((np.arange(count) + 0.5) / count) for count in (48, 4))


class Memory(NamedTuple):
    reports: list[np.ndarray]  # for each planner, `[member * copy, report]`: one a period, the newest first
    slots: np.ndarray  # since each copy began


class Planner:
    """The plans of alike `users`, whose copies it takes member after member.

    Args:
        lam, drop_penalty, fee: The prices in a plan: of waiting, of a drop, and of a block in a later slot.
        weights: Predictors for ever more reports, each `[slots after the newest report, 1 + report]`. The
            first column is a constant.
        errors: For each predictor, the root mean square error of the amplitudes that it predicts.
        values: The mean value of each state, on which a plan ends.
    """

    def __init__(
        self,
        system: System,
        users: Any,
        lam: float,
        drop_penalty: float,
        fee: float,
        weights: Any,
        errors: Any,
        values: Any,
    ) -> None:
        self.users = [whole("users", each, most=len(system.users) - 1) for each in users]
        if len({system.users[each] for each in self.users}) != 1:
            raise InputError("users: a planner needs at least one, and all with the same link")
        self._prices = {"lam": number("lam", lam), "drop_penalty": drop_penalty, "fee": number("fee", fee)}
        self._link = link = system.users[self.users[0]].replace(drop_penalty=drop_penalty)
        self._induction, self._period = induction_for(link, lam), link.report_period
        reach = np.shape(errors)[-1]
        self._errors = checked_array("errors", errors, (len(weights), reach))
        self._weights = [checked_array("weights", each, (reach, np.shape(each)[-1])) for each in weights]
        self._orders, self.horizon = [each.shape[1] - 1 for each in self._weights], reach - self._period + 1
        if self.horizon < 1 or self._orders[:1] != [1] or self._orders != sorted(self._orders):
            raise InputError("weights: they must begin with one report, grow, and reach over a period")
        self._values = checked_array("values", values, (self._induction.dynamics.states.count,))

    def remember(self, report: np.ndarray, reports: np.ndarray | None, slots: np.ndarray) -> np.ndarray:
        reports = np.zeros((len(report), self._orders[-1])) if reports is None else reports
        is_new = np.tile(slots, len(self.users))[:, None] % self._period == 0
        return np.where(is_new, np.column_stack([report, reports[:, :-1]]), reports)

    def costs(self, state: np.ndarray, reports: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """`[action, copy]`: the cost of the best plan that begins with it."""
        induction, (predicted, errors) = self._induction, self.forecast(reports, slots)
        power, values = induction.power(predicted), self._values[:, None].repeat(len(state), axis=1)
        power[1:, 1:] += self._prices["fee"]
        later = self._success(predicted[1:], errors[1:], ERRORS_LATER)
        for slot in range(self.horizon - 1, 0, -1):
            values = np.minimum.reduce(induction.costs(values, power[slot], later[slot - 1]))
        costs = induction.costs(values, power[0], self._success(predicted[:1], errors[:1], ERRORS_NOW)[0])
        return costs[:, state, np.arange(len(state))]

    def forecast(self, reports: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[slot, copy]`: the gains that it expects from the last slot on, and their amplitudes' errors."""
        heard, age = np.divmod(np.tile(slots, len(self.users)) - 1, self._period)
        kinds = (np.searchsorted(self._orders, heard + 1, side="right") - 1) * self._period + age
        predicted, errors = np.empty((2, self.horizon, len(kinds)))
        for kind in np.unique(kinds).tolist():
            (which, first), copies = divmod(kind, self._period), kinds == kind
            weights = self._weights[which][first : first + self.horizon]
            predicted[:, copies] = weights[:, :1] + weights[:, 1:] @ reports[copies, : self._orders[which]].T
            errors[:, copies] = self._errors[which, first : first + self.horizon, None]
        predicted = np.maximum(predicted, np.maximum(errors**2, self._induction.dynamics.fading.low))
        if self._link.csi is None:
            predicted[0], errors[0] = reports[:, 0], 0
        return predicted, errors

    def _success(self, gains: np.ndarray, errors: np.ndarray, nodes: np.ndarray) -> Any:
        """By slot, and averaged over the prediction's error."""
        if not self._induction.dynamics.actions.has_curves:
            success: Any = self._induction.success(gains)
            return [None] * len(gains) if success is None else success
        possible = np.square(np.sqrt(gains) + errors * nodes[:, None, None]).reshape(-1, gains.shape[1])
        success = self._induction.success(np.maximum(possible, self._induction.dynamics.fading.low))
        return success.reshape(len(nodes), len(gains), *success.shape[1:]).mean(axis=0)

    def to_dict(self) -> dict[str, Any]:
        tables = {"errors": self._errors.tolist(), "values": self._values.tolist()}
        return {"users": self.users, **self._prices, **tables, "weights": [w.tolist() for w in self._weights]}


class PredictivePolicy(CellPolicy):
    """It predicts the next gains from the past reports, plans along them, and takes the plan's first step.

    In a cell each user plans alone, and those that gain most from a block are served. It has memory, so give
    `predict` the state that it returned in the slot before, and `episode_start`.

    Args:
        planners: The arguments of each `Planner`.
        others: Those of a `SeparatePolicy`, for any users whose past reports tell nothing more.
    """

    kind, has_memory = "predictive", True

    def __init__(self, system: System, lam: float | None, planners: Any, others: Any = None) -> None:
        super().__init__(system, lam)
        self.planners = [Planner(system, **each) for each in planners]
        self._others = others and SeparatePolicy(system, lam, **others)
        if not planners or (
            not others and len({user for each in self.planners for user in each.users}) < len(system.users)
        ):
            raise InputError("planners: it needs one for every user that is not among the others")

    def __repr__(self) -> str:
        horizon = max(each.horizon for each in self.planners)
        return f"PredictivePolicy({horizon} slots ahead, lam={self.lam})"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        if state is not None and episode_start is not None:
            state = Memory(state.reports, np.where(np.ravel(episode_start), 0, state.slots))
        return super().predict(observation, state)

    def act(self, states: np.ndarray, gains: np.ndarray, memory: Any = None) -> tuple[np.ndarray, Memory]:
        sharing, copies = self._sharing, states.shape[1]
        before, slots = memory or ([None] * len(self.planners), np.zeros(copies, int))
        surplus = self._others.surplus(states, gains) if self._others else np.zeros((copies, sharing.actions))
        memory = Memory([], slots + 1)
        for planner, past in zip(self.planners, before, strict=True):
            memory.reports.append(planner.remember(gains[planner.users].ravel(), past, slots))
            costs = planner.costs(states[planner.users].ravel(), memory.reports[-1], memory.slots)
            if len(states) == 1:  # a lone link may not be allowed to stay silent
                return costs.argmin(axis=0), memory
            for user, own in zip(planner.users, np.hsplit(costs, len(planner.users)), strict=True):
                surplus[:, sharing.spans[user]] = (own[0] - own[1:]).T
        return sharing.best_actions(surplus), memory

    def forecast(self, memory: Memory) -> np.ndarray:
        """`[slot, copy]`: the gains that it expects from the last slot on, for the first user that plans."""
        return self.planners[0].forecast(memory.reports[0], memory.slots)[0][:, : len(memory.slots)]

    def _stored(self) -> dict[str, Any]:
        others = {"others": self._others._stored()} if self._others else {}
        return {"planners": [each.to_dict() for each in self.planners]} | others
