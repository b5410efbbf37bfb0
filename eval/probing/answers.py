"""Reading what a function answers: actions or logits, alone or among extras such as a value."""

import inspect
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.notices import warn

SUMS_TO_ONE = 1e-4
HALVES_SUM_TO_ONE = 1e-2  # bfloat16 has 8 bits
DISPUTED_ROWS = 32  # enough for an action to have shown that it varies
STATE_NAMES = re.compile(r"state|hidden|memory|carry|^hx?s?$")
ALONE = "return the action alone, as `lambda seen: policy(seen)[0]` does"


class Reader:
    """Of one function's answers. `source` is that function, or the `predict` behind it."""

    def __init__(self, action_space: spaces.Space, source: Any) -> None:
        self.choices = range(0)
        if isinstance(action_space, spaces.Discrete):
            self.choices = range(action_space.start, action_space.start + action_space.n)
        self._shape, self._takes_state = action_space.shape or (), _takes_state(source)
        self._has_parts, self._leads_with_integers = False, True
        self._leading: set[float] | None = set()  # None once one of them is no action
        self._disputed = 0

    def batch(self, answer: Any, count: int) -> np.ndarray:
        if isinstance(answer, tuple) and not self._has_parts:
            kinds = {(part.shape, part.dtype.kind) for part in map(_as_part, answer)}
            self._has_parts = len(answer) != count or len(kinds) > 1  # or else it has an entry a row
        if isinstance(answer, tuple) and self._has_parts:
            return self._settled([self._from_parts(answer, count)])
        return self._shaped(_as_array(answer), count)

    def rows(self, answers: Iterable[Any]) -> np.ndarray:
        """One answer for each observation."""
        return self._settled(list(map(self._row, answers)))

    def _row(self, answer: Any) -> np.ndarray:
        if isinstance(answer, tuple | list):
            are_numbers = all(part is not None and not _as_part(part).ndim for part in answer)
            is_one_action = are_numbers and len(answer) == math.prod(self._shape)
            if not is_one_action and (are_numbers or isinstance(answer, tuple)):
                return self._from_parts(answer, 1, single=True)
        return self._shaped(_as_array(answer)[None], 1)

    def _from_parts(self, answer: Any, count: int, single: bool = False) -> np.ndarray:
        """The action or the logits; or `[row, part, 1]`, if there is one number for each action."""
        named = [getattr(answer, name) for name in ("action", "actions") if hasattr(answer, name)]
        first, *extras = map(_as_part, [*named[:1], *(part for part in answer if part is not None)])
        found = self._shaped(first[None] if single else first, count)
        sizes = {0, 1, count, count * len(self.choices), first.size}
        if extras and (self._takes_state or any(each.size not in sizes for each in extras)):
            raise NeedsSampling(
                "policy: it returns more than an action. If the rest is a hidden state, pass a model whose "
                f"predict takes state to simulate(model, env=env); otherwise {ALONE}"
            )
        if named or not extras or not self.choices:
            return found
        kinds = [each.dtype.kind if each.size == count else "O" for each in (first, *extras)]
        is_unclear = first.size > count and "i" in kinds  # the integers may be the action
        if set(kinds) <= set("biuf") and len(kinds) == len(answer):
            leads_with_integer = isinstance(answer, tuple) and kinds[0] != "f" and "f" in kinds
            if len(kinds) == len(self.choices):
                self._leads_with_integers &= leads_with_integer
                return np.column_stack([each.ravel() for each in (first, *extras)])[..., None]
            is_unclear = not leads_with_integer  # logits for another link, perhaps
        if is_unclear:
            raise InputError(f"action: among {len(answer)} parts it must come first, as an integer; {ALONE}")
        return found

    def _settled(self, found: list[np.ndarray]) -> np.ndarray:
        """With three actions, `(action, value, log_prob)` has the shape of three logits."""
        answers = np.concatenate(found)
        if not self.choices or answers.ndim < 3:
            return answers
        logits = answers[..., 0]
        if self._leading is None or not set(logits[:, 0].tolist()) <= set(self.choices):
            self._leading = None
            return logits
        self._leading |= set(logits[:, 0].tolist())
        varies, is_zero = len(self._leading) > 1, self._leading == {0}  # logits are often set against a 0
        is_action = self._leads_with_integers and not is_zero
        is_clear = varies if self._leads_with_integers else is_zero or are_probabilities(logits)
        if not is_clear and self._disputed < DISPUTED_ROWS:
            self._disputed += int((logits.argmax(axis=1) + self.choices.start != logits[:, 0]).sum())
            if self._disputed >= DISPUTED_ROWS:
                warn(
                    f"the function returns {logits.shape[1]} numbers, which may be logits or an action with "
                    f"extras, and are scored as {'the latter' if is_action else 'logits'}; return logits as "
                    f"one array, or {ALONE}"
                )
        return logits[:, 0].astype(int) if is_action else logits

    def _shaped(self, answers: np.ndarray, count: int) -> np.ndarray:
        if answers.dtype.kind in "biuf":
            width = len(self.choices)
            is_logits = answers.ndim > 1 and (answers.shape[0], answers.shape[-1]) == (count, width)
            if is_logits and width > 1 and answers.size == count * width:
                return answers.reshape(count, width)
            if answers.size == count * math.prod(self._shape):
                return answers.reshape(count, *self._shape)
        raise InputError(f"action: expected {count} action(s), not {answers.dtype} of shape {answers.shape}")


def are_probabilities(answers: np.ndarray) -> bool:
    # Half precision leaves the last 13 bits of a float32 empty.
    is_half = answers.dtype == np.float32 and not (answers.view(np.int32) & 0x1FFF).any()
    tolerance = HALVES_SUM_TO_ONE if is_half else SUMS_TO_ONE
    return bool((answers >= 0).all() and (np.abs(answers.sum(axis=1) - 1) <= tolerance).all())


def _takes_state(function: Any) -> bool:
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return False
    return any(map(STATE_NAMES.search, list(parameters)[1:]))


def _as_part(part: Any) -> np.ndarray:
    """A hidden state may be a nest of tensors, of which only the size matters."""
    if isinstance(part, tuple | list) and not all(map(np.isscalar, part)):
        pieces = list(map(_as_part, part))
        return np.array(pieces) if len({each.shape for each in pieces}) == 1 else np.concatenate(pieces, None)
    return _as_array(part)


def _as_array(answer: Any) -> np.ndarray:
    answer = getattr(answer, "probs", answer)  # a torch Categorical
    is_half = str(getattr(answer, "dtype", "")).endswith("float16")
    if hasattr(answer, "detach"):
        answer = (answer.float() if is_half else answer).detach().cpu()
    return np.asarray(answer, np.float32 if is_half else None)
