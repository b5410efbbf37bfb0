"""The scheduler `predictive`: model-predictive control, on a linear prediction of the gains."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from delaypower.baselines.chains.backward_induction import induction_for
from delaypower.baselines.policies.cell_policies import CellPolicy, checked_array
from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.envs.model.link import Link

# Equally likely errors of a prediction, in standard deviations: for the present slot, and for later ones.
ERRORS_NOW, ERRORS_LATER = (ndtri((np.arange(count) + 0.5) / count) for count in (48, 4))


class Memory(NamedTuple):
    reports: np.ndarray  # [copy, report], the newest first; one for each period
    slots: np.ndarray  # since each copy began


class PredictivePolicy(CellPolicy):
    """It predicts the next gains from the past reports, plans along them, and takes the plan's first step.

    It has memory, so give `predict` the state that it returned in the slot before, and `episode_start`.

    Args:
        weights: Predictors for ever more reports, each `[slots after the newest report, 1 + report]`. The
            first column is a constant.
        errors: For each predictor, the root mean square error of the amplitudes that it predicts.
        values: The mean value of each state, on which a plan ends.
    """

    kind, has_memory = "predictive", True
    link: Link

    def __init__(self, link: Link, lam: float, weights: Any, errors: Any, values: Any) -> None:
        super().__init__(link.one_link(), number("lam", lam))
        self._induction, self._period = induction_for(link, lam), (link.csi and link.csi.period) or 1
        reach = np.shape(errors)[-1]
        self._errors = checked_array("errors", errors, (len(weights), reach))
        self._weights = [checked_array("weights", each, (reach, np.shape(each)[-1])) for each in weights]
        self._orders, self._horizon = [each.shape[1] - 1 for each in self._weights], reach - self._period + 1
        if self._horizon < 1 or self._orders[:1] != [1] or self._orders != sorted(self._orders):
            raise InputError("weights: they must begin with one report, grow, and reach over a period")
        self._values = checked_array("values", values, (self._induction.dynamics.states.count,))

    def __repr__(self) -> str:
        return f"PredictivePolicy({self._orders[-1]} reports, {self._horizon} slots ahead, lam={self.lam})"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        if state is not None and episode_start is not None:
            state = Memory(state.reports, np.where(np.ravel(episode_start), 0, state.slots))
        return super().predict(observation, state)

    def act(self, states: np.ndarray, gains: np.ndarray, memory: Any = None) -> tuple[np.ndarray, Memory]:
        induction, (state,), (report,) = self._induction, states, gains
        memory = self._remember(report, memory)
        predicted, errors = self.forecast(memory)
        power, values = induction.power(predicted), self._values[:, None].repeat(len(state), axis=1)
        later = self._success(predicted[1:], errors[1:], ERRORS_LATER)
        for slot in range(self._horizon - 1, 0, -1):
            values = np.minimum.reduce(induction.costs(values, power[slot], later[slot - 1]))
        costs = induction.costs(values, power[0], self._success(predicted[:1], errors[:1], ERRORS_NOW)[0])
        return costs[:, state, np.arange(len(state))].argmin(axis=0), memory

    def forecast(self, memory: Memory) -> tuple[np.ndarray, np.ndarray]:
        """`[slot, copy]`: the gains that it expects from the last slot on, and their amplitudes' errors."""
        heard, age = np.divmod(memory.slots - 1, self._period)
        kinds = (np.searchsorted(self._orders, heard + 1, side="right") - 1) * self._period + age
        predicted, errors = np.empty((2, self._horizon, len(kinds)))
        for kind in np.unique(kinds).tolist():
            (which, first), copies = divmod(kind, self._period), kinds == kind
            weights = self._weights[which][first : first + self._horizon]
            reports = memory.reports[copies, : self._orders[which]]
            predicted[:, copies] = weights[:, :1] + weights[:, 1:] @ reports.T
            errors[:, copies] = self._errors[which, first : first + self._horizon, None]
        predicted = np.maximum(predicted, np.maximum(errors**2, self._induction.dynamics.fading.low))
        if self.link.csi is None:
            predicted[0], errors[0] = memory.reports[:, 0], 0
        return predicted, errors

    def _remember(self, report: np.ndarray, memory: Memory | None) -> Memory:
        reports, slots = memory or (np.zeros((len(report), self._orders[-1])), np.zeros(len(report), int))
        is_new = slots[:, None] % self._period == 0
        return Memory(np.where(is_new, np.column_stack([report, reports[:, :-1]]), reports), slots + 1)

    def _success(self, gains: np.ndarray, errors: np.ndarray, nodes: np.ndarray) -> Any:
        """By slot, and averaged over the prediction's error."""
        if not self._induction.dynamics.actions.has_curves:
            success: Any = self._induction.success(gains)
            return [None] * len(gains) if success is None else success
        possible = np.square(np.sqrt(gains) + errors * nodes[:, None, None]).reshape(-1, gains.shape[1])
        success = self._induction.success(np.maximum(possible, self._induction.dynamics.fading.low))
        return success.reshape(len(nodes), len(gains), *success.shape[1:]).mean(axis=0)

    def _stored(self) -> dict[str, Any]:
        parts = {"errors": self._errors.tolist(), "values": self._values.tolist()}
        return parts | {"weights": [each.tolist() for each in self._weights]}
