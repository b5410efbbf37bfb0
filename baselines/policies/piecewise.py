"""Policies that are piecewise constant in the gain, one row of pieces for each queue length."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.baselines.chains.chain import Averages, Behaviour, chain_of
from delaypower.common import files, limits
from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike, as_link

POLICY_VERSION = 1


class Policy(ABC):
    """Piece `k` of row `queue` covers the gains in (edges[queue, k - 1], edges[queue, k]].

    Rows with fewer pieces are padded with infinite edges. `link` and `lam` record what the policy
    was made for.
    """

    def __init__(self, link: LinkLike, edges: Any, lam: float | None) -> None:
        self.link = as_link(link)
        self.lam = None if lam is None else number("lam", lam)
        self.edges = self._rows("edges", edges, ndim=2)
        if not (self.edges >= 0).all() or (self.edges[:, 1:] < self.edges[:, :-1]).any():
            raise InputError("edges: must be gains of at least 0, in rising order")

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """Stable-Baselines3's interface, for one `[queue, gain]` or an array of them.

        A randomised policy draws its rate whatever `deterministic` says: its bound depends on that.
        """
        queue, gain = dynamics_of(self.link).read(observation)
        return self.act(queue.ravel(), gain.ravel()).reshape(queue.shape), None

    @abstractmethod
    def act(self, queue: np.ndarray, gain: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """The rates requested at these queues and observed gains."""

    @abstractmethod
    def probabilities(self, queue: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """The probability of requesting each rate (a new last axis) in these pieces."""

    @abstractmethod
    def per_request(self, weights: np.ndarray) -> np.ndarray:
        """Weights of shape [queue, piece] summed into [queue, request]."""

    @abstractmethod
    def _stored_choices(self) -> tuple[str, np.ndarray]: ...

    def piece_at(self, queue: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Compared in float32, as gains are observed, so that an edge on an atom includes it."""
        return self._keys.searchsorted(_sort_keys(queue, gain)) - queue * self.edges.shape[1]

    def behaviour(self, link: Link) -> Behaviour:
        """What the policy does on `link`, with its requests clipped as the environment clips them."""
        self.check_fits(link)
        dynamics = dynamics_of(link)
        edges, atoms = self.edges, dynamics.fading.atoms
        if atoms is not None:
            passed = _observed(atoms).searchsorted(_observed(edges), side="right")
            edges = np.append(0.0, atoms)[passed]
        send, power = [], []
        for law in dynamics.fading.laws:
            mass, inverse = law.pieces(edges)
            send.append(sum_by_rate(dynamics.sent, self.per_request(mass), link.max_rate))
            power.append((self.per_request(inverse) * dynamics.energy[dynamics.sent]).sum(axis=1))
        return Behaviour(np.stack(send, axis=1), np.stack(power, axis=1))

    def averages(self, link: Link) -> Averages:
        return chain_of(link).averages(self.behaviour(link))

    def check_fits(self, link: Link) -> None:
        for key in ("buffer", "max_rate"):
            made_for, used_on = getattr(self.link, key), getattr(link, key)
            if made_for != used_on:
                raise InputError(
                    f"policy: it does not fit this link: its {key} is {made_for}, the link's {used_on}"
                )

    def to_dict(self) -> dict[str, Any]:
        name, choices = self._stored_choices()
        counts = np.isfinite(self.edges).sum(axis=1)
        return {
            "link": self.link.to_dict(),
            "lam": self.lam,
            "edges": [row[:count].tolist() for row, count in zip(self.edges, counts, strict=True)],
            name: [row[: count + 1].tolist() for row, count in zip(choices, counts, strict=True)],
        }

    def save(self, path: files.PathLike) -> None:
        """Write the policy, with its link and multiplier, as versioned JSON."""
        files.write_document(path, "policy", POLICY_VERSION, self.to_dict())

    @cached_property
    def _keys(self) -> np.ndarray:
        return _sort_keys(np.arange(len(self.edges))[:, None], self.edges).ravel()

    def _rows(self, name: str, values: Any, ndim: int) -> np.ndarray:
        """`values` with a row for each queue length; a single row serves them all."""
        rows = self.link.buffer + 1
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name}: must be a rectangular array of numbers") from None
        if array.ndim == ndim - 1:
            limits.refuse_above(limits.TABLE_ENTRIES, rows * array.size, f"{name}: the number of entries")
            array = np.broadcast_to(array, (rows, *array.shape))
        if array.ndim != ndim or len(array) != rows:
            raise InputError(f"{name}: needs a row for each of {rows} queue lengths, not shape {array.shape}")
        return array


class ThresholdPolicy(Policy):
    """A deterministic policy: `rates[queue, k]` is requested in piece `k`."""

    def __init__(self, link: LinkLike, edges: Any, rates: Any, lam: float | None = None) -> None:
        super().__init__(link, edges, lam)
        rates = self._rows("rates", rates, ndim=2)
        if rates.shape[1] != self.edges.shape[1] + 1:
            raise InputError("rates: each row needs one more entry than it has edges")
        if not ((rates >= 0) & (rates <= self.link.max_rate) & (rates == np.floor(rates))).all():
            raise InputError(f"rates: must be whole numbers from 0 to {self.link.max_rate}")
        self.edges, self.rates = _merge_pieces(self.edges, rates.astype(np.intp))

    def thresholds(self, band: int = 0) -> np.ndarray:
        """`[queue, rate - 1]`: the gain above which at least `rate` packets are first requested.

        0 means always and infinity never. A Markov channel has one such table for each band.
        """
        laws = dynamics_of(self.link).fading.laws
        if not 0 <= band < len(laws):
            raise InputError(f"band: must be from 0 to {len(laws) - 1}, not {band}")
        starts = np.pad(self.edges, ((0, 0), (1, 0)))
        present = laws[band].pieces(self.edges)[0] > 0
        starts[np.cumsum(present, axis=1) == 1] = 0.0
        reaching = [present & (self.rates >= rate) for rate in range(1, self.link.max_rate + 1)]
        return np.stack([np.where(reaches, starts, np.inf).min(axis=1) for reaches in reaching], axis=1)

    def act(self, queue: np.ndarray, gain: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        return self.rates[queue, self.piece_at(queue, gain)]

    def probabilities(self, queue: np.ndarray, piece: np.ndarray) -> np.ndarray:
        return np.eye(self.link.max_rate + 1)[self.rates[queue, piece]]

    def per_request(self, weights: np.ndarray) -> np.ndarray:
        return sum_by_rate(self.rates, weights, self.link.max_rate)

    def _stored_choices(self) -> tuple[str, np.ndarray]:
        return "rates", self.rates


class RandomizedPolicy(Policy):
    """`probs[queue, k, rate]` is the probability of requesting `rate` in piece `k`.

    `predict` draws from the attribute `rng`, which may be replaced by a seeded generator.
    """

    def __init__(self, link: LinkLike, edges: Any, probs: Any, lam: float | None = None) -> None:
        super().__init__(link, edges, lam)
        probs = self._rows("probs", probs, ndim=3)
        shape = (len(self.edges), self.edges.shape[1] + 1, self.link.max_rate + 1)
        if probs.shape != shape:
            raise InputError(f"probs: must have the shape {shape} (queues, pieces, rates), not {probs.shape}")
        if not (probs >= 0).all() or np.abs(probs.sum(axis=2) - 1).max() > 1e-9:
            raise InputError("probs: in every piece they must be at least 0 and sum to 1")
        self.probs = probs
        self.rng = np.random.default_rng()

    def act(self, queue: np.ndarray, gain: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        cumulative = np.cumsum(self.probs[queue, self.piece_at(queue, gain)], axis=-1)
        draws = (rng or self.rng).random(cumulative.shape[:-1]) * cumulative[..., -1]
        return (cumulative[..., :-1] <= draws[..., None]).sum(axis=-1)

    def probabilities(self, queue: np.ndarray, piece: np.ndarray) -> np.ndarray:
        return self.probs[queue, piece]

    def per_request(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("qk,qks->qs", weights, self.probs)

    def _stored_choices(self) -> tuple[str, np.ndarray]:
        return "probs", self.probs


def from_thresholds(link: Link, thresholds: np.ndarray, lam: float | None = None) -> ThresholdPolicy:
    """The policy of `[queue, band, rate - 1]` thresholds, each band's table applying within it."""
    fading = dynamics_of(link).fading
    bounds = np.concatenate([[0.0], fading.edges, [np.inf]])
    if fading.atoms is None:
        thresholds = np.where(
            thresholds <= fading.low, 0.0, np.where(thresholds >= fading.high, np.inf, thresholds)
        )
    edges = np.empty((*thresholds.shape[:2], link.max_rate + 1))
    edges[..., :-1] = np.minimum(np.maximum(fading.settle(thresholds), bounds[:-1, None]), bounds[1:, None])
    edges[..., -1] = bounds[1:]
    rates = np.tile(np.arange(link.max_rate + 1), fading.bands)
    return ThresholdPolicy(link, edges.reshape(len(edges), -1)[:, :-1], rates, lam)


def sum_by_rate(rates: np.ndarray, weights: np.ndarray, max_rate: int) -> np.ndarray:
    """Row by row, the total weight that falls on each rate."""
    cells = rates + (max_rate + 1) * np.arange(len(rates))[:, None]
    return np.bincount(cells.ravel(), weights.ravel(), len(rates) * (max_rate + 1)).reshape(len(rates), -1)


def _observed(gain: np.ndarray) -> np.ndarray:
    return np.minimum(gain, np.finfo(np.float32).max).astype(np.float32)


def _sort_keys(queue: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Complex numbers sort by real and then imaginary part, so one search serves all rows."""
    return queue + 1j * _observed(gain).astype(float)


def _merge_pieces(edges: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop empty pieces and join neighbours of equal rate."""
    bounds = np.empty((len(edges), edges.shape[1] + 2))
    bounds[:, 0], bounds[:, 1:-1], bounds[:, -1] = 0.0, edges, np.inf
    queue, piece = np.nonzero(bounds[:, 1:] > bounds[:, :-1])
    rate = rates[queue, piece]
    begins = np.ones(len(queue), dtype=bool)
    begins[1:] = (queue[1:] != queue[:-1]) | (rate[1:] != rate[:-1])
    return pack_pieces(queue[begins], bounds[queue, piece][begins], rate[begins])


def pack_pieces(queue: np.ndarray, start: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Padded edges and rates from a flat list of pieces, sorted by queue and then by their start."""
    place = np.arange(len(queue)) - queue.searchsorted(queue)
    shape = (int(queue[-1]) + 1, int(place.max()) + 1)
    limits.refuse_above(limits.TABLE_ENTRIES, shape[0] * shape[1], "policy: queue lengths * pieces")
    starts, rates = np.full(shape, np.inf), np.zeros(shape, dtype=np.intp)
    starts[queue, place], rates[queue, place] = start, rate
    return starts[:, 1:], rates
