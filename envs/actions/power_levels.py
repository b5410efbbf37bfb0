"""A radio: it picks a power level and a rate from a report of the gain, and some blocks fail.

Action 0 is silence, and then come `1 + level * max_rate + rate - 1`. Each has a fixed power and one curve,
its chance of failing at a reported gain, so the best ones are pieces that end where two costs cross.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np

from delaypower.envs.actions.error_curves import Csi, ErrorCurves
from delaypower.envs.actions.pieces import Pieces, pack_pieces
from delaypower.envs.actions.table import ActionTable
from delaypower.envs.channels.band_process import Fading
from delaypower.envs.channels.gain_laws import Law

FIRST_PANEL = 4.0  # in the logarithm of the gain
NEGLIGIBLE = 1e-13  # of a piece's blocks; less than this getting through is rounding


class PowerLevels(ActionTable):
    accuracy, has_curves = 5e-11, True
    _original: "PowerLevels | None" = None

    def __init__(
        self,
        powers: Sequence[float],
        snrs: Sequence[float],
        widths_db: Any,
        csi: Csi | None,
        fading: Fading,
        error_rate: float,
    ) -> None:
        level, rate = np.indices((len(powers), len(snrs) - 1)).reshape(2, -1)
        packets = np.append(0, rate + 1)
        power, widths = np.take(powers, level), np.broadcast_to(widths_db, len(snrs) - 1)[rate]
        # Silence gets the first action's curve. Whether it fails makes no difference.
        first = np.append(0, np.arange(len(level)))
        self._curves = ErrorCurves((np.take(snrs, rate + 1) / power)[first], widths[first], csi)
        super().__init__(packets, np.zeros(len(packets)), np.append(0, power), 0, fading, error_rate)
        self.levels = np.append(-1, level)

    def with_circuit(self, circuit: float) -> "PowerLevels":
        """A copy that shares the error curves, which are slow to tabulate."""
        table = copy(self)
        table.fixed, table._original = self.fixed + circuit * (self.packets > 0), self
        return table

    def failure(self, gain: np.ndarray) -> np.ndarray:
        return self.error_rate + (1 - self.error_rate) * self.undecoded(gain)

    def costs(self, future: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The same, in place, since a run scores every slot that it plays."""
        costs = self.undecoded(gain)
        costs -= 1
        costs *= ((1 - self.error_rate) * (future[:, :1] - future)).take(self.packets, axis=1)
        costs += self.fixed
        costs += future[:, :1]
        return np.where(self.floors < gain[:, None], costs, np.inf) if self.has_floors else costs

    def draw_luck(self, rng: np.random.Generator, gains: np.ndarray) -> np.ndarray:
        luck = self._curves.draw(rng, gains)
        return np.where(rng.random(gains.shape) < self.error_rate, -luck, luck)  # a gain below 0 fails

    def fails(self, action: Any, luck: Any) -> Any:
        return self._curves.fails(action, luck)

    def integrals(self, band: int, edges: np.ndarray, actions: np.ndarray, low: float, high: float) -> Any:
        mass, energy, struck = super().integrals(band, edges, actions, low, high)
        bounds = np.pad(edges, ((0, 0), (1, 1)), constant_values=(0, np.inf)).clip(low, high)[..., None]
        above = partial(self._bands[band].failures_above, action=actions)
        undecoded = np.maximum(above(bounds[:, :-1]) - above(bounds[:, 1:]), 0) * (actions > 0)
        undecoded = np.where(undecoded < mass * (1 - NEGLIGIBLE), undecoded, mass)
        return mass, energy, np.minimum(struck + (1 - self.error_rate) * undecoded, mass)

    def best(self, future: np.ndarray, blocked: np.ndarray, error_rate: float | None = None) -> Pieces:
        return self._best(future, blocked + self.fixed, self.error_rate if error_rate is None else error_rate)

    def best_at_any_power(self, future: np.ndarray, blocked: np.ndarray) -> Pieces:
        is_weaker = (self.levels >= 0) & (self.levels < self.levels[-1])
        return self._best(future, np.where(is_weaker, np.inf, blocked), self.error_rate)

    def packet_price(self, rate: int, mean_inverse: float) -> float:
        return float(np.median(self.fixed[1:])) / rate

    def price_range(self, packets: int) -> tuple[float, float]:
        least, most = self.fixed[1] / self.packets[-1] / 8, packets * self.fixed[-1] / (1 - self.error_rate)
        return float(least), float(most)

    def _best(self, future: np.ndarray, spend: np.ndarray, error_rate: float) -> Pieces:
        stake = (1 - error_rate) * (future[..., :1] - future).take(self.packets, axis=2)
        found = [
            own.envelope.pieces((spend - stake)[:, band], stake[:, band])
            for band, own in enumerate(self._bands)
        ]
        row = np.concatenate([rows * len(found) + band for band, (rows, *_) in enumerate(found)])
        order = row.argsort(kind="stable")
        _, start, action = (np.concatenate(each)[order] for each in zip(*found, strict=True))
        edges, actions = pack_pieces(row[order], start, action)
        return Pieces(
            edges.reshape(*future.shape[:2], actions.shape[1] - 1), actions.reshape(*future.shape[:2], -1)
        )

    def undecoded(self, gain: np.ndarray) -> np.ndarray:
        if not self._curves.is_noisy:
            return self._curves.at_true_gain(self.all, gain[..., None])
        from delaypower.envs.actions.polynomials import evaluated

        chances = evaluated(self._tables, np.clip(-np.log(gain), *self._tables.x[[0, -1]]))
        return chances.clip(0, 1, out=chances)

    @cached_property
    def _tables(self) -> Any:
        if self._original:
            return self._original._tables
        from delaypower.envs.actions import polynomials  # late, like all that needs SciPy

        first, last = -np.log([2 * self.fading.high, self.fading.laws[0].low / 2])
        # All curves start from the same panels, so that their halves are shared too.
        breaks = np.linspace(first, last, int((last - first) / FIRST_PANEL) + 2)

        def curve(action: int) -> Any:
            return polynomials.fitted(lambda depth: self._curves.at_report(action, np.exp(-depth)), breaks)

        curves = list(map(curve, self.all[1:]))
        return polynomials.together([curves[0], *curves], first, last)

    @cached_property
    def _bands(self) -> list[Any]:
        return self._original._bands if self._original else list(map(self._within, self.fading.laws))

    def _within(self, law: Law) -> Any:
        from delaypower.envs.actions.band_curves import SmoothCurves, StepCurves

        if law.atoms is not None:
            return StepCurves(law, law.atoms, self.undecoded)
        if not self._curves.are_steps:
            return SmoothCurves(law, self._tables)
        needs = self._curves.needs
        return StepCurves(
            law, np.union1d(needs[(law.low < needs) & (needs < law.high)], law.high), self.undecoded
        )
