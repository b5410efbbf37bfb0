"""Policies that are piecewise constant in the gain, one row of pieces for each state."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.policies.stored import StoredPolicy
from delaypower.common import limits
from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.envs.actions.pieces import Pieces, merge_pieces, observed, sort_keys
from delaypower.envs.actions.table import ActionTable, Behaviour
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.layouts import Layout
from delaypower.envs.model.link import Link, LinkLike, as_link
from delaypower.envs.model.numberings import GridStates
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.states import States, as_numbers
from delaypower.envs.model.system import System

Rows = ArrayLike | Sequence[object]  # to a type checker, rows that mix 0 and 0.5 are only objects


class Policy(StoredPolicy):
    """Piece `k` of a row covers the gains in (edges[row, k - 1], edges[row, k]].

    There is a row for each queue length, which plays on every link of that buffer and rates, or, if
    `by_state`, one for each of the link's `states`. Rows with fewer pieces are padded with infinite
    edges.
    """

    link: Link

    def __init__(
        self, link: LinkLike, edges: Any, choices: np.ndarray, lam: float | None, by_state: bool
    ) -> None:
        self.link = as_link(link)
        self.lam = None if lam is None else number("lam", lam)
        states, edges = dynamics_of(self.link).states, _table("edges", edges, ndim=2)
        queues = self.link.buffer + 1
        fills_states = states.count != queues and states.count in (len(edges), len(choices))
        self.by_state = (by_state or fills_states) and not (states.are_queues and states.count == queues)
        self._count = states.count if self.by_state else queues
        self.edges = self._rows("edges", edges)
        if not (self.edges >= 0).all() or (self.edges[:, 1:] < self.edges[:, :-1]).any():
            raise InputError("edges: must be gains of at least 0, in rising order")

    def __repr__(self) -> str:
        rows = f"{len(self.edges):,} {'states' if self.by_state else 'queue lengths'}"
        made_for = "" if self.lam is None else f", lam={self.lam:.4g}"
        return f"{type(self).__name__}({rows}, rates up to {self.link.max_rate}{made_for})"

    @property
    def states(self) -> np.ndarray:
        """The state of each row: an observation without its gain, which is often just a queue length."""
        if not self.by_state:
            return np.arange(len(self.edges))[:, None]
        return np.delete(dynamics_of(self.link).states.seen, 1, axis=1).astype(int)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """Stable-Baselines3's interface, for one observation or an array of them.

        A randomised policy ignores `deterministic`, since it meets its bound only by drawing at random.
        """
        return self.answer(observation), None

    def answer(self, observations: Any, rng: np.random.Generator | None = None) -> np.ndarray:
        if self.by_state:
            row, gain = dynamics_of(self.link).states.read(observations)
        else:
            row, gain = _queues_of(self.link.buffer).read(np.atleast_1d(as_numbers(observations))[..., :2])
        return self.act(row.ravel(), gain.ravel(), rng).reshape(row.shape)

    def on(self, link: Link) -> Self:
        """The same policy with a row for each state of `link`."""
        self.check_fits(link)
        states = dynamics_of(link).states
        if (
            self.link.layout == link.layout
            if self.by_state
            else states.are_queues and states.count == len(self.edges)
        ):
            return self
        rows = self._rows_on(link)
        return type(self)(link, self.edges[rows], self._stored_choices()[1][rows], self.lam, by_state=True)

    def _rows_on(self, link: Link) -> np.ndarray:
        return rows_for(link, self.link) if self.by_state else dynamics_of(link).states.queue

    @abstractmethod
    def act(self, row: np.ndarray, gain: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """The rates requested in these rows at these observed gains."""

    @abstractmethod
    def _requests(self) -> tuple[np.ndarray, Any]:
        """`[row, piece, choice]`: what may be requested, and with what chances."""

    @abstractmethod
    def _stored_choices(self) -> tuple[str, np.ndarray]: ...

    def probabilities(self, row: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The probability of requesting each action, along a new last axis."""
        return self.probabilities_in(row, self.piece_at(row, gain))

    def probabilities_in(self, row: np.ndarray, piece: np.ndarray) -> np.ndarray:
        name, choices = self._stored_choices()
        chosen = choices[row, piece]
        return chosen if name == "probs" else np.eye(self._actions.count)[chosen]

    def piece_at(self, row: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Compared in float32, as gains are observed, so that an edge on an atom includes it."""
        return self._keys.searchsorted(sort_keys(row, gain)) - row * self.edges.shape[1]

    def behaviour(self, link: Link) -> Behaviour:
        """What the policy does on `link`, with its requests clipped as the environment clips them."""
        dynamics, policy = dynamics_of(link), self.on(link)
        edges, atoms = policy.edges, dynamics.fading.atoms
        if atoms is not None:
            passed = observed(atoms).searchsorted(observed(edges), side="right")
            edges = np.append(0.0, atoms)[passed]
        requests, chances = policy._requests()
        actions = dynamics.clipped[dynamics.states.all[:, None, None], requests]
        return dynamics.actions.behaviour(edges[:, None], actions[:, None], chances)

    def sending(self, link: Link, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The probability that each action (a new last axis) is taken in these states of `link`."""
        state, gain = np.broadcast_arrays(state, gain)
        requested = self.probabilities(self._rows_on(link)[state], gain)
        taken = sharing_of(link).sending(state.reshape(1, -1), gain.reshape(1, -1), requested)
        return taken.reshape(requested.shape)

    def averages(self, link: Link) -> Averages:
        return chain_of(link).averages(self.behaviour(link))

    def check_fits(self, link: System) -> None:
        link = link.one_link("policy")
        for key in ("buffer", "max_rate"):
            made_for, used_on = getattr(self.link, key), getattr(link, key)
            if made_for != used_on:
                raise InputError(
                    f"policy: it does not fit this link: its {key} is {made_for}, the link's {used_on}"
                )
        if len(self.link.powers or ()) != len(link.powers or ()):
            made_for, used_on = (len(each.powers or ()) for each in (self.link, link))
            raise InputError(
                f"policy: it does not fit this link: it has {made_for} powers, the link {used_on}"
            )
        if bool(self.link.sleep) != bool(link.sleep):
            raise InputError("policy: it does not fit this link: only one of the two has the key sleep")
        self._rows_on(link)

    def _table(self) -> dict[str, Any]:
        name, choices = self._stored_choices()
        counts = np.isfinite(self.edges).sum(axis=1)
        return {
            **({"by_state": True} if self.by_state else {}),
            "edges": [row[:count].tolist() for row, count in zip(self.edges, counts, strict=True)],
            name: [row[: count + 1].tolist() for row, count in zip(choices, counts, strict=True)],
        }

    @property
    def _actions(self) -> ActionTable:
        return dynamics_of(self.link).actions

    @cached_property
    def _keys(self) -> np.ndarray:
        return sort_keys(np.arange(len(self.edges))[:, None], self.edges).ravel()

    def _rows(self, name: str, array: np.ndarray) -> np.ndarray:
        """A single row serves them all."""
        if len(array) == 1:
            limits.refuse_above(
                limits.TABLE_ENTRIES, self._count * array.size, f"{name}: the number of entries"
            )
            return np.broadcast_to(array, (self._count, *array.shape[1:]))
        if len(array) != self._count:
            kind = "states" if self.by_state else "queue lengths"
            raise InputError(f"{name}: needs a row for each of {self._count} {kind}, not shape {array.shape}")
        return array


class ThresholdPolicy(Policy):
    """A deterministic policy that chooses its rate by thresholds on the gain.

    `ThresholdPolicy(link, [3, 6], [0, 1, 2])` sends nothing up to a gain of 3, one packet up to 6, and two
    above that. To use other thresholds at each queue length, give a row of `edges` and `rates` for each.

    Args:
        link: The link that it is made for.
        edges: The thresholds, in rising order. A gain equal to a threshold counts as below it.
        rates: The packets to send in each interval, so one entry more than `edges`. On a link with
            `powers` or `sleep`, these are actions.
        lam: The price of waiting that it is made for, if any.
        by_state: Whether there is a row for each state, in place of each queue length. A link with a
            deadline, periodic traffic or sleep has several states for one queue length.

    Example:
        >>> policy = dp.ThresholdPolicy(dp.Link(), edges=[[3, 6]] * 11, rates=[[0, 1, 2]] * 11)
        >>> round(dp.evaluate(policy).gap, 4)  # it sends 1 packet above a gain of 3, and 2 above 6
        0.1166
    """

    def __init__(
        self, link: LinkLike, edges: Rows, rates: Rows, lam: float | None = None, *, by_state: bool = False
    ) -> None:
        rates = _table("rates", rates, ndim=2)
        super().__init__(link, edges, rates, lam, by_state)
        rates = self._rows("rates", rates)
        if rates.shape[1] != self.edges.shape[1] + 1:
            raise InputError("rates: each row needs one more entry than it has edges")
        if not ((rates >= 0) & (rates < self._actions.count) & (rates == np.floor(rates))).all():
            raise InputError(f"rates: must be whole numbers from 0 to {self._actions.count - 1}")
        self.edges, self.rates = merge_pieces(self.edges, rates.astype(np.intp))

    def thresholds(self, band: int = 0) -> np.ndarray:
        """The gain above which it sends at least `rate` packets, indexed by `[queue or state, rate - 1]`.

        0 means always and infinity never. A Markov channel has one such table for each band.
        """
        laws = dynamics_of(self.link).fading.shown.laws
        if not 0 <= band < len(laws):
            raise InputError(f"band: must be from 0 to {len(laws) - 1}, not {band}")
        starts = np.pad(self.edges, ((0, 0), (1, 0)))
        present = laws[band].pieces(self.edges)[0] > 0
        starts[np.cumsum(present, axis=1) == 1] = 0.0
        sent = self._actions.sent(self.rates)
        reaching = [present & (sent >= rate) for rate in range(1, self.link.max_rate + 1)]
        return np.stack([np.where(reaches, starts, np.inf).min(axis=1) for reaches in reaching], axis=1)

    def act(self, row: np.ndarray, gain: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        return self.rates[row, self.piece_at(row, gain)]

    def _requests(self) -> tuple[np.ndarray, Any]:
        return self.rates[..., None], 1.0

    def _stored_choices(self) -> tuple[str, np.ndarray]:
        return "rates", self.rates


class RandomizedPolicy(Policy):
    """A threshold policy that draws its rate at random.

    `probs[row, k, rate]` is the probability of sending `rate` packets in the `k`-th interval of gains. The
    other arguments are `ThresholdPolicy`'s. To seed the draws, assign a generator to the attribute `rng`.

    Example:
        >>> below, above = [1, 0, 0], [0, 0.5, 0.5]  # the chances of sending 0, 1 and 2 packets
        >>> policy = dp.RandomizedPolicy(dp.Link(), edges=[[3]] * 11, probs=[[below, above]] * 11)
        >>> round(dp.evaluate(policy).gap, 2)
        0.25
    """

    def __init__(
        self, link: LinkLike, edges: Rows, probs: Rows, lam: float | None = None, *, by_state: bool = False
    ) -> None:
        probs = _table("probs", probs, ndim=3)
        super().__init__(link, edges, probs, lam, by_state)
        probs = self._rows("probs", probs)
        shape = (len(self.edges), self.edges.shape[1] + 1, self._actions.count)
        if probs.shape != shape:
            raise InputError(f"probs: must have the shape {shape} (rows, pieces, rates), not {probs.shape}")
        if not (probs >= 0).all() or np.abs(probs.sum(axis=2) - 1).max() > 1e-9:
            raise InputError("probs: in every piece they must be at least 0 and sum to 1")
        self.probs = probs
        self.rng = np.random.default_rng()

    def act(self, row: np.ndarray, gain: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        cumulative = np.cumsum(self.probs[row, self.piece_at(row, gain)], axis=-1)
        draws = (rng or self.rng).random(cumulative.shape[:-1]) * cumulative[..., -1]
        return (cumulative[..., :-1] <= draws[..., None]).sum(axis=-1)

    def _requests(self) -> tuple[np.ndarray, Any]:
        return np.broadcast_to(self._actions.all, self.probs.shape), self.probs

    def _stored_choices(self) -> tuple[str, np.ndarray]:
        return "probs", self.probs


def from_pieces(link: Link, pieces: Pieces, lam: float | None = None) -> ThresholdPolicy:
    """The policy in which each band's pieces apply within that band."""
    fading, cuts = dynamics_of(link).fading, pieces.edges
    bounds = np.concatenate([[0.0], fading.edges, [np.inf]])
    if fading.atoms is None:
        cuts = np.where(cuts <= fading.low, 0.0, np.where(cuts >= fading.high, np.inf, cuts))
    edges = np.empty((*cuts.shape[:2], cuts.shape[2] + 1))
    edges[..., :-1] = np.minimum(np.maximum(fading.settle(cuts), bounds[:-1, None]), bounds[1:, None])
    edges[..., -1] = bounds[1:]
    actions = np.broadcast_to(pieces.actions, edges.shape).reshape(len(edges), -1)
    return ThresholdPolicy(link, edges.reshape(len(edges), -1)[:, :-1], actions, lam, by_state=True)


@lru_cache(maxsize=8)
def rows_for(link: Link, made_for: Link) -> np.ndarray:
    """Where each state of `link` stands among those of another link, which must have them all."""
    states, own, theirs = dynamics_of(link).states, link.layout, made_for.layout
    if own == theirs:
        return states.all
    is_alike = (own.deadline, own.phases, own.modes) == (theirs.deadline, theirs.phases, theirs.modes)
    if own.support and is_alike and own.most_of_an_age <= theirs.most_of_an_age:
        rows = dynamics_of(made_for).states.index(states.packets, states.phase)
        if rows.min() >= 0:
            return rows + states.mode
    raise InputError(
        "policy: it does not fit this link: it has a row for each state of a link with another "
        "deadline, number of phases or sizes of arrivals" + ", or other wake_slots" * bool(link.sleep)
    )


def _table(name: str, values: Any, ndim: int) -> np.ndarray:
    """`values` as rows, of which there may be just one."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be a rectangular array of numbers") from None
    if array.ndim not in (ndim - 1, ndim):
        raise InputError(f"{name}: needs a row for each queue length or state, not shape {array.shape}")
    return array if array.ndim == ndim else array[None]


@lru_cache(maxsize=8)
def _queues_of(buffer: int) -> States:
    return GridStates(Layout(buffer, None, buffer, 1))
