"""Calling a user's function in the form that it was written in."""

import sys
from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from delaypower.common.divergence import Diverged, diverged
from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.notices import note
from delaypower.envs.scorable import LOOKS, Looks
from delaypower.eval.probing.answers import Ambiguous, Reader, are_probabilities
from delaypower.eval.probing.networks import Networks

FORM = (
    "a function takes a batch of observations, one a row, and returns an action or a row of logits for "
    "each, as `lambda seen: 2 * (seen[:, 1] > 3)` does"
)
TRANSPOSED = "its answer may have a row for each block or action; try another number of copies"
CONTINUOUS = (
    "If its actions are continuous, use simulate(policy, env=ContinuousActions(gym.make(...))), with the "
    "wrapper from delaypower.wrappers or your own"
)


class Function:
    """A user's function. The first call finds out if it takes arrays or tensors, and a batch or one row.

    It may read the masks of the environments that it is `playing`. Any other stands still while it is asked.
    """

    def __init__(
        self, function: Any, action_space: spaces.Space, playing: Iterable[Any] = (), predict: Any = None
    ) -> None:
        """`predict` is the model's method that `function` stands for, if any."""
        if torch := sys.modules.get("torch"):
            if isinstance(function, torch.export.ExportedProgram):
                function = function.module()
            elif isinstance(function, torch.jit.ScriptModule):
                function = deepcopy(function)  # its attributes are hidden from Networks
        self._function, self._playing, self._networks = function, set(map(id, playing)), Networks(function)
        self._new_reader = partial(Reader, action_space, predict or function)
        self._reader = self._new_reader()
        self._is_model = predict is not None
        self._first_action = getattr(action_space, "start", 0)
        self._ask: Callable[[Any], np.ndarray] | None = None
        self._is_noted = False
        self.takes_one = False

    def actions(self, observations: Any) -> np.ndarray:
        """Of logits or values, the greatest counts."""
        answers = self._answers(observations)
        if not self._reader.are_logits(answers):
            if self._reader.logit_shape and answers.dtype.kind == "f" and (parts := answers % 1).any():
                found = answers[parts != 0][0]
                raise InputError(f"action: must be a whole number, not {found:.3g}. {CONTINUOUS}")
            return answers
        if not self._is_noted and are_probabilities(answers) and answers.max(axis=-1).min() < 1:
            self._is_noted = True
            note("the function returns probabilities, and its likeliest action is scored; sampled=True draws")
        return answers.argmax(axis=-1) + self._first_action

    def finds_probabilities(self, observations: Any) -> bool:
        """If it answers with probabilities, `actions` then takes the likeliest without a note."""
        answers = self._answers(observations)
        self._is_noted = self._reader.are_logits(answers) and are_probabilities(answers)
        return self._is_noted

    def probabilities(self, observations: Any) -> np.ndarray:
        answers = self._answers(observations)
        if not self._reader.are_logits(answers) or not are_probabilities(answers):
            shape = ", ".join(map(str, self._reader.logit_shape)) or "actions"
            raise InputError(
                f"sampled: the function must return an (n, {shape}) array of probabilities whose rows "
                "sum to 1; for logits, use `lambda seen: net(seen).softmax(-1)`"
            )
        return answers / answers.sum(axis=-1, keepdims=True, dtype=float)

    def _answers(self, observations: Any) -> np.ndarray:
        token = LOOKS.set(looks := Looks())
        try:
            with self._networks:
                answers = self._find_form(observations) if self._ask is None else self._ask(observations)
        finally:
            LOOKS.reset(token)
        if set(map(id, looks.read)) - set(map(id, looks.reset)) - self._playing:
            raise NeedsSampling(
                "policy: it reads action_masks() from an environment that is not being played. Use "
                "simulate(policy, env=that one), which an agent asks for by returning (policy, env). For an "
                "exact score, give it a method predict(observations, action_masks)"
            )
        if np.isnan(answers).any():
            raise diverged(
                f"it returns NaN among its {'logits' if self._reader.are_logits(answers) else 'actions'}"
            )
        return answers

    def _find_form(self, observations: Any) -> np.ndarray:
        torch, failures = sys.modules.get("torch"), []
        calls = [] if torch and isinstance(self._function, torch.nn.Module) else [self._function]
        if torch:
            calls.append(partial(_on_tensors, self._function))
        for ask in (self._in_a_batch, self._one_by_one, self._in_batches_of_one):
            for call in calls:
                self._reader = self._new_reader()
                try:
                    answers = ask(call, observations)
                except (NeedsSampling, Diverged, Ambiguous):
                    raise
                except Exception as error:  # the function is the user's code
                    failures.append(error)
                    continue
                if ask == self._in_a_batch and self._may_be_transposed(call, observations, answers):
                    failures.append(InputError(TRANSPOSED))
                    continue
                is_misread = ask == self._in_a_batch and self._mistakes_rows_for_fields(call, observations)
                self.takes_one = is_misread or ask != self._in_a_batch
                self._ask = partial(self._one_by_one if is_misread else ask, call)
                return self._ask(observations) if is_misread else answers
        causes = "; then ".join(dict.fromkeys(f"{type(each).__name__}: {each!s:.200}" for each in failures))
        raise InputError(f"policy: it cannot be asked ({causes}); {FORM}. {CONTINUOUS}") from failures[0]

    def _mistakes_rows_for_fields(self, call: Callable[[Any], Any], observations: Any) -> bool:
        """In a square batch, `seen[1] > 3` also has one entry a row. A taller batch tells them apart."""
        shape: tuple[int, ...] = getattr(observations, "shape", ())
        if len(shape) < 2 or not shape[0] == shape[1] > 1:
            return False
        return _works(self._one_by_one, call, observations[:1]) and not self._takes_more(call, observations)

    def _may_be_transposed(self, call: Callable[[Any], Any], observations: Any, answers: np.ndarray) -> bool:
        """With as many copies as blocks or actions, only a taller batch shows which axis has the copies."""
        is_square = len(answers) > 1 and len(answers) in answers.shape[1:]
        return is_square and not self._is_model and not self._takes_more(call, observations)

    def _takes_more(self, call: Callable[[Any], Any], observations: Any) -> bool:
        return _works(self._in_a_batch, call, _rows(observations, [*range(_count(observations)), 0]))

    def _in_a_batch(self, call: Callable[[Any], Any], observations: Any) -> np.ndarray:
        return self._reader.batch(call(_rows(observations, slice(None))), _count(observations))

    def _one_by_one(self, call: Callable[[Any], Any], observations: Any) -> np.ndarray:
        return self._reader.rows(call(_rows(observations, row)) for row in range(_count(observations)))

    def _in_batches_of_one(self, call: Callable[[Any], Any], observations: Any) -> np.ndarray:
        """As a network that was exported with one example needs."""
        rows = (slice(row, row + 1) for row in range(_count(observations)))
        return self._reader.rows(call(_rows(observations, row)) for row in rows)


def _works(ask: Callable[..., Any], *arguments: Any) -> bool:
    try:
        ask(*arguments)
    except Exception:  # the function is the user's code
        return False
    return True


def _on_tensors(function: Any, observations: Any) -> Any:
    import torch

    inputs = torch.as_tensor(observations)
    if isinstance(function, torch.nn.Module):
        weights = next((each for each in function.parameters() if each.is_floating_point()), None)
        inputs = inputs if weights is None else inputs.to(weights)
    with torch.no_grad():
        answer = function(inputs)
    names = getattr(function, "out_keys", ())  # TorchRL's actors name their outputs
    return answer[names.index("action")] if isinstance(answer, tuple) and "action" in names else answer


def _count(observations: Any) -> int:
    if isinstance(observations, dict | tuple):
        return _count(
            next(iter(observations.values())) if isinstance(observations, dict) else observations[0]
        )
    return len(observations)


def _rows(observations: Any, rows: int | slice | list[int]) -> Any:
    """A copy, since a function may scale its input in place."""
    if isinstance(observations, dict):
        return {key: _rows(part, rows) for key, part in observations.items()}
    if isinstance(observations, tuple):
        return tuple(_rows(part, rows) for part in observations)
    return observations[rows].copy()
