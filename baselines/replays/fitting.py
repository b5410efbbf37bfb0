"""Fits judged by how their policies do on the recording: the choice of bands, and a fit's own check."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from delaypower.baselines.link_solver.objectives import optimum_at, within_delay
from delaypower.baselines.link_solver.tradeoff import least_delay
from delaypower.baselines.replays.passes import Sender, forward
from delaypower.baselines.results import Performance, figures, lagrangian
from delaypower.common import limits
from delaypower.common.checks import whole
from delaypower.common.errors import InputError, SolverError
from delaypower.common.notices import note, warn
from delaypower.common.progress import reporting
from delaypower.envs.channels.kinds import Channel, fading_of
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike, as_link
from delaypower.envs.recordings.channel_fit import check_moves, fit_bands, with_gaps

CANDIDATES = (1, 2, 3, 4, 6, 8, 12, 16)
FOLDS = 4
LEAST_ROWS = 40
LEAD_ROWS = 200
STRETCHES, STRETCH_ROWS = 16, 4_000  # what is used of a long log
AS_GOOD = 1e-3  # fewer bands win if they cost at most this share more
WAIT_PRICE = 0.2  # of a typical packet's energy; on the paper's link that is a lam near 0.05
CHECKED_DELAY = 2  # times the least delay


def fit_channel(gains: ArrayLike, *, bands: int | str = "auto", link: LinkLike = None) -> Channel:
    """Fit a link's `channel` to recorded linear `gains`.

    The channel draws from the recorded values. If more than 256 are distinct, neighbouring ones are replaced
    by their harmonic mean, which keeps the mean energy of sending. A NaN, or a row that `read_trace` skipped,
    interrupts the recording: no transition is counted across it.

    Args:
        bands: "auto" picks the number whose optimal policy does best on held-out rows. 1 gives independent
            gains. More gives a Markov channel with that many ranges of the gain, about equally likely.
        link: The traffic and the radio that "auto" assumes; the paper's by default.

    Example:
        >>> channel = dp.fit_channel(np.random.default_rng(0).choice([0.5, 2.0], 1_000), bands=1)
        >>> dp.Link(channel=channel).channel.gains
        (0.5, 2.0)
    """
    is_auto = isinstance(bands, str) and bands.strip().lower() == "auto"
    if isinstance(bands, str) and not is_auto:
        raise InputError(f'bands: must be "auto" or a whole number from 1 to {limits.BANDS}, not {bands!r}')
    rows = with_gaps(gains)
    check_moves(rows, fit_bands(rows, 1)[0])
    chosen = _best_bands(rows, as_link(link)) if is_auto else None
    count = (chosen or 1) if is_auto else whole("bands", bands, least=1, most=limits.BANDS)
    channel, doubts = fit_bands(rows, count)
    check_moves(rows, channel)
    if (filled := fading_of(channel).bands) < count:
        note(f"The gains fill only {filled} of {count} bands.")
    for doubt in doubts if chosen != 1 else ():
        warn(doubt)
    return channel


def _best_bands(rows: np.ndarray, base: Link) -> int | None:
    """Each quarter of the log in turn is played by the optimum of a fit to the rest. None if it is short."""
    if base.powers:
        raise InputError("bands: auto is not offered for a link with powers; give a number, such as 8")
    if len(rows) > STRETCHES * STRETCH_ROWS:
        parts = np.array_split(rows, STRETCHES)
        rows = np.concatenate([np.append(part[:STRETCH_ROWS], np.nan) for part in parts])
    known = np.flatnonzero(~np.isnan(rows))
    if len(known) < LEAST_ROWS:
        note(f"{len(known)} readings are too few to show how the gain moves, so there is 1 band.")
        return None
    lam, costs = _typical_lam(base, rows[known]), dict[int, float]()
    with reporting() as report:
        for done, bands in enumerate(CANDIDATES):
            report(done / len(CANDIDATES), f"Trying {bands} band(s)")
            filled = fading_of(channel := fit_bands(rows, bands)[0]).bands
            if filled in costs:
                break
            try:
                check_moves(rows, channel)
                folds = np.array_split(known, FOLDS)
                costs[filled] = sum(_held_out_cost(rows, held, base, filled, lam) for held in folds)
            except (InputError, SolverError) as error:
                if (best := _fewest_as_good(costs)) == max(costs, default=1):  # more might be better still
                    raise InputError(
                        f"bands: auto cannot try {filled} band(s), so give a number, such as {best}. "
                        f"The cause: {error}"
                    ) from None
                note(f"Trying more bands had stopped paying, and ends before {filled}: {error}")
                break
        report(1, "Chose the bands")
    return _fewest_as_good(costs)


def _fewest_as_good(costs: dict[int, float]) -> int:
    return min((bands for bands in costs if costs[bands] <= min(costs.values()) * (1 + AS_GOOD)), default=1)


def _held_out_cost(rows: np.ndarray, held: np.ndarray, base: Link, bands: int, lam: float) -> float:
    rest = rows.copy()
    rest[held] = np.nan
    link = base.replace(channel=fit_bands(rest, bands)[0])
    sender = Sender.of(optimum_at(link, lam).policy, link)

    def total(gains: np.ndarray) -> float:
        return len(gains) * lagrangian(link, forward(sender, link, gains, lambda *_: None), lam)

    # Played as a loop. Otherwise the packets left at the end would be free, which rewards putting off.
    lead = rows[held[-LEAD_ROWS:]]
    return total(np.concatenate([lead, rows[held]])) - total(lead)


def _typical_lam(link: Link, gains: np.ndarray) -> float:
    dynamics = dynamics_of(link)
    return WAIT_PRICE * dynamics.price_at(dynamics.mean_arrival, float(np.exp(-np.log(gains).mean())))


class Check(NamedTuple):
    """One optimal policy's figures, as the model predicts them and on the recording."""

    model: Performance
    recording: Performance

    def excess(self, figure: str) -> float:
        predicted, recorded = getattr(self.model, figure), getattr(self.recording, figure)
        return 0.0 if recorded == predicted else recorded / predicted - 1 if predicted else np.inf


def check_fit(link: Link, gains: np.ndarray) -> Check:
    """It takes the optimum at twice the least delay, which waits for good gains and so tests the model."""
    best, link = None, link.without_powers("checking a fit")
    with suppress(SolverError):  # no stationary policy meets some bounds
        best = within_delay(link, CHECKED_DELAY * least_delay(link))
    best = best or optimum_at(link, _typical_lam(link, gains))
    with reporting() as report:
        averages = forward(Sender.of(best.policy, link), link, gains, report)
    return Check(best, Performance(**figures(link, averages, best.lam)))
