"""Each action's block error rate (BLER), as a function of the true gain and of the reported one.

A radio picks its action from a **report**, a noisy or outdated measurement of the gain. The relation between
the two is its channel state information (CSI).
"""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from delaypower.common import limits
from delaypower.common.checks import Number, Spec, Whole
from delaypower.common.errors import InputError

NEPERS = np.log(10) / 10  # in a decibel
TEN_PERCENT = np.log(9)  # a logistic variable exceeds it one time in ten
AT_THE_NEED = 1 - 1e-12  # an SNR that equals the need but for rounding is enough

# The quadrature's intervals end at these multiples of the report error's standard deviation (its spread),
# and of the error curve's width.
SPREADS = np.array([-7.5, -5, -3, -1, 1, 3, 5, 7.5])
WIDTHS = np.array([-30, -20, -12, -6.5, -2.8, 0, 2.8, 6.5, 12, 20, 30])
NEAR_ZERO = 4.0 ** -np.arange(8)  # amplitudes, in spreads; a wide curve is not smooth there
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


class Csi(Spec):
    """How the true gain differs from the report: by a lognormal error, or as Rayleigh fading ages.

    `mean` is that of the Rayleigh fading, where the channel's own law does not give it. On real fading, a
    report is `lag` slots late, and comes every `period` slots.
    """

    error_db: Number | None = Field(default=None, ge=0, le=30)
    correlation: Number | None = Field(default=None, ge=-1, le=1)
    mean: Number | None = Field(default=None, gt=0)
    lag: Whole | None = Field(default=None, ge=0, le=limits.REPORT_SLOTS)
    period: Whole | None = Field(default=None, ge=1, le=limits.REPORT_SLOTS)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state | {"__dict__": dict.fromkeys(type(self).model_fields) | state["__dict__"]})

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        is_timed = self.lag is not None or self.period is not None
        if (self.error_db is None) == (self.correlation is None) and not is_timed:
            raise InputError(
                "give exactly one of error_db and correlation; or, on real fading, lag or period"
            )
        if self.mean is not None and self.correlation is None:
            raise InputError("mean: it goes with correlation")
        return self


class ErrorCurves:
    """Arrays have an entry for each action.

    Args:
        needs: The true gain at which 10% of its blocks fail, or below which all do if its width is 0.
        widths_db: The width of its logistic error curve.
        csi: With its `mean` filled in.
    """

    def __init__(self, needs: np.ndarray, widths_db: np.ndarray, csi: Csi | None) -> None:
        self.needs, self._widths, self._csi = needs * AT_THE_NEED, widths_db * NEPERS, csi or Csi(error_db=0)
        self._ages, self._kept = self._csi.correlation is not None, abs(self._csi.correlation or 0)
        aged = np.sqrt((1 - self._kept**2) * (self._csi.mean or 0) / 2)
        self._spread = aged if self._ages else (self._csi.error_db or 0) * NEPERS
        self.is_noisy = self._spread > 0
        self.are_steps = not self.is_noisy and not self._widths.any()

    def draw(self, rng: np.random.Generator, reports: np.ndarray) -> np.ndarray:
        """For each report, the two random numbers that decide whether any action's block would fail.

        They are the true gain and the decoder's logistic noise. To fit in one array like the other draws of a
        slot, they are stored as the real and imaginary parts of a complex number.
        """
        noise = self._spread * rng.standard_normal((2, *reports.shape))
        if self._ages:
            gains = (self._kept * np.sqrt(reports) + noise[0]) ** 2 + noise[1] ** 2
        else:
            gains = reports * np.exp(noise[0])
        return gains + 1j * (rng.logistic(size=reports.shape) - TEN_PERCENT)

    def fails(self, action: Any, luck: Any) -> Any:
        return luck.real <= self.needs[action] * np.exp(self._widths[action] * luck.imag)

    def at_true_gain(self, action: Any, gain: np.ndarray) -> np.ndarray:
        needs, widths = self.needs[action], self._widths[action]
        if not self._widths.any():
            return (gain <= needs).astype(float)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / (1 + np.exp(np.log(gain / needs) / widths + TEN_PERCENT))

    def at_report(self, action: int, report: np.ndarray) -> np.ndarray:
        """The BLER given a report: its mean over the true gain, by Gauss-Legendre quadrature."""
        if not self.is_noisy:
            return self.at_true_gain(action, report)
        from scipy.special import i0e

        turns = self.needs[action] * np.exp(self._widths[action] * (WIDTHS - TEN_PERCENT))
        reports = report.reshape(-1, 1)
        if self._ages:  # the true amplitude is Rician about this, in spreads
            centres = self._kept * np.sqrt(reports) / self._spread
            turns = np.sqrt(turns) / self._spread - centres
            least, cuts = np.maximum(-centres, SPREADS[0]), np.hstack([turns, NEAR_ZERO - centres])
        else:
            turns = cuts = np.log(turns / reports) / self._spread
            least = SPREADS[0]
        # No block fails beyond the last turn.
        cuts = np.hstack([cuts, np.broadcast_to(SPREADS, (len(cuts), len(SPREADS)))])
        cuts = np.sort(np.maximum(np.minimum(cuts, np.minimum(turns[:, -1:], SPREADS[-1])), least), axis=1)
        row, panel = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        half = (cuts[row, panel + 1] - cuts[row, panel]) / 2
        noise = cuts[row, panel, None] + half[:, None] * (_NODES + 1)
        if self._ages:
            amplitude = centres[row] + noise
            density, gain = amplitude * i0e(amplitude * centres[row]), (amplitude * self._spread) ** 2
        else:
            density, gain = (2 * np.pi) ** -0.5, reports[row] * np.exp(self._spread * noise)
        failing = density * np.exp(-(noise**2) / 2) * self.at_true_gain(action, gain)
        return np.bincount(row, half * (failing @ _WEIGHTS), len(reports)).reshape(report.shape)
