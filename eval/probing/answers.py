"""Reading what a function answers: actions or logits, alone or among extras such as a value."""

import inspect
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from delaypower.common.errors import InputError, NeedsSampling

SUMS_TO_ONE = 1e-4
HALVES_SUM_TO_ONE = 1e-2  # bfloat16 has 8 bits
DISPUTED_ROWS = 32  # enough for an action to have shown that it varies
ACTION_NAMES = ("action", "actions", "act")
FIELD_NAMES = (*ACTION_NAMES, "logits", "probs")
STATE_NAMES = re.compile(r"state|hidden|memory|carry|^hx?s?$")
ALONE = "return the action alone, as `lambda seen: policy(seen)[0]` does"


class Ambiguous(InputError):
    """The answer can be read in two ways, which give different policies."""


class Reader:
    """Reads one function's answers. `source` is that function, or the `predict` behind it.

    Attributes:
        choices: The actions of a `Discrete` space.
        logit_shape: That of one row of logits, or `()` if the space has none.
    """

    def __init__(self, action_space: spaces.Space, source: Any) -> None:
        self.choices = range(0)
        if isinstance(action_space, spaces.Discrete):
            self.choices = range(action_space.start, action_space.start + action_space.n)
        self.logit_shape = logit_shape(action_space)
        self._shape, self._takes_state = action_space.shape or (), _takes_state(source)
        self._has_parts, self._leads_with_integers, self._is_tuple = False, True, False
        self._held: list[set[float] | None] = [set() for _ in self.choices]  # None once a part is no action
        self._disputed = 0

    def batch(self, answer: Any, count: int) -> np.ndarray:
        return self._settled([self._batch(answer, count)])

    def rows(self, answers: Iterable[Any]) -> np.ndarray:
        """One answer for each observation."""
        return self._settled(list(map(self._row, answers)))

    def are_logits(self, answers: np.ndarray) -> bool:
        """Whether what `batch` or `rows` gave are logits or probabilities."""
        return bool(self.logit_shape) and answers.shape[1:] == self.logit_shape

    def _batch(self, answer: Any, count: int) -> np.ndarray:
        answer = self._field_of(answer)
        if isinstance(answer, tuple):
            if not self._has_parts:
                kinds = {(part.shape, part.dtype.kind) for part in map(_as_part, answer)}
                is_named = any(hasattr(answer, name) for name in ACTION_NAMES)
                self._has_parts = is_named or len(answer) != count or len(kinds) > 1
            if self._has_parts:
                return self._from_parts(answer, count)
        is_by_row = isinstance(answer, tuple | list) and len(answer) == count
        if is_by_row and (isinstance(answer[0], tuple) or _keys_of(answer[0])):
            return np.concatenate(list(map(self._row, answer)))
        found = self._shaped(_as_array(answer), count)
        if isinstance(answer, tuple) and self.choices and found.ndim > 1 and count > 1:
            raise _ambiguous(count)
        return found

    def _row(self, answer: Any) -> np.ndarray:
        answer = self._field_of(answer)
        if isinstance(answer, tuple | list):
            are_numbers = all(part is not None and not _as_part(part).ndim for part in answer)
            is_one_action = are_numbers and len(answer) == math.prod(self._shape)
            if not is_one_action and (are_numbers or isinstance(answer, tuple)):
                return self._from_parts(answer, 1, single=True)
            if len(answer) == 1 and not are_numbers:  # a batch of one
                return self._row(answer[0])
        return self._shaped(_as_array(answer)[None], 1)

    def _field_of(self, answer: Any) -> Any:
        """What counts of a dict or of Tianshou's `Batch`. Any other answer is left as it is."""
        if not (keys := _keys_of(answer)):
            return answer
        if not (named := [name for name in FIELD_NAMES if name in keys]):
            raise InputError(f"action: among the keys {keys!s:.80} there is none of {', '.join(FIELD_NAMES)}")
        states = [answer[key] for key in keys if STATE_NAMES.search(str(key)) and "value" not in str(key)]
        if any(map(_holds_anything, states)) or (self._takes_state and not states and len(keys) > 1):
            raise _hidden_state(f"return the action alone, as `lambda seen: policy(seen)[{named[0]!r}]` does")
        return answer[named[0]]

    def _from_parts(self, answer: Any, count: int, single: bool = False) -> np.ndarray:
        """The action or the logits; or `[row, part, 1]`, if there is one number for each action."""
        named = [getattr(answer, name) for name in ACTION_NAMES if hasattr(answer, name)]
        lead, *rest = [*named[:1], *(part for part in answer if part is not None)]
        lead = self._field_of(lead)
        first, extras = _as_part(lead), list(map(_as_part, rest))
        if single:
            found = self._row(lead if isinstance(lead, tuple | list) else first)
        elif isinstance(lead, tuple) and len(lead) != count:
            found = self._from_parts(lead, count)
        else:
            found = self._batch(list(lead) if isinstance(lead, tuple) else lead, count)
        sizes = {0, 1, count, count * math.prod(self.logit_shape), first.size}
        if extras and (self._takes_state or any(each.size not in sizes for each in extras)):
            raise _hidden_state(ALONE)
        if named or not extras or not self.choices:
            return found
        kinds = [each.dtype.kind if each.size == count else "O" for each in (first, *extras)]
        is_unclear = first.size > count and "i" in kinds  # the integers may be the action
        if set(kinds) <= set("biuf") and len(kinds) == len(answer):
            leads_with_integer = isinstance(answer, tuple) and kinds[0] != "f" and "f" in kinds
            if len(kinds) == len(self.choices):
                self._leads_with_integers &= leads_with_integer
                self._is_tuple |= isinstance(answer, tuple)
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
        numbers = answers[..., 0]
        for part, held in enumerate(self._held):
            if held is not None:
                held |= set(numbers[:, part].tolist())
                self._held[part] = held if held <= set(self.choices) else None
        varies = [len(held or ()) > 1 for held in self._held]  # as an action does
        if self._leads_with_integers and self._held[0] is not None:
            # Logits are often set against a constant 0.
            self._disputed += int((numbers.argmax(axis=1) + self.choices.start != numbers[:, 0]).sum())
            if varies[0] or self._disputed < DISPUTED_ROWS:
                return numbers[:, 0].astype(int)
        elif not self._is_tuple and (not any(varies) or are_probabilities(numbers)):
            return numbers  # a list is as good as an array
        raise _ambiguous(len(self.choices))

    def _shaped(self, answers: np.ndarray, count: int) -> np.ndarray:
        if answers.dtype.kind in "biuf":
            width, size = math.prod(self.logit_shape), math.prod(self._shape)
            ends = answers.shape[:1] + answers.shape[1:][-1:]
            is_logits = width > 1 and ends in {(count, width), (count, *self.logit_shape[-1:])}
            if is_logits and answers.size == count * width:
                return answers.reshape(count, *self.logit_shape)
            if answers.size == count * size and (1 in (count, size) or len(answers) == count):
                return answers.reshape(count, *self._shape)
        each = f" of shape {self._shape}" * bool(self._shape)
        raise InputError(
            f"action: expected {count} action(s){each}, not {answers.dtype} of shape {answers.shape}"
        )


def logit_shape(space: spaces.Space) -> tuple[int, ...]:
    """`(actions,)`, or `(blocks, actions)` where every block has the same choices; otherwise `()`."""
    if isinstance(space, spaces.Discrete):
        return (int(space.n),)
    if isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim == 1 and not np.ptp(space.nvec):
        return len(space.nvec), int(space.nvec[0])
    return ()


def are_probabilities(answers: np.ndarray) -> bool:
    # Half precision leaves the last 13 bits of a float32 empty.
    is_half = answers.dtype == np.float32 and not (answers.view(np.int32) & 0x1FFF).any()
    tolerance = HALVES_SUM_TO_ONE if is_half else SUMS_TO_ONE
    return bool((answers >= 0).all() and (np.abs(answers.sum(axis=-1) - 1) <= tolerance).all())


def _ambiguous(parts: int) -> Ambiguous:
    return Ambiguous(
        f"policy: it returns {parts} parts, which may be logits or an action with extras; return logits as "
        f"one array, or {ALONE}"
    )


def _hidden_state(otherwise: str) -> NeedsSampling:
    return NeedsSampling(
        "policy: it returns more than an action. If the rest is a hidden state, pass a model whose "
        f"predict takes state to simulate(model, env=env); otherwise {otherwise}"
    )


def _keys_of(answer: Any) -> list[Any]:
    """A pandas table has keys too, but is an array unless one of them names the action."""
    keys = list(answer.keys()) if hasattr(answer, "keys") else []
    return [] if hasattr(answer, "__array__") and not set(ACTION_NAMES).intersection(keys) else keys


def _holds_anything(state: Any) -> bool:
    if hasattr(state, "keys"):
        return any(_holds_anything(state[key]) for key in _keys_of(state))
    if isinstance(state, tuple | list):
        return any(map(_holds_anything, state))
    return state is not None and math.prod(getattr(state, "shape", ())) > 0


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
