"""A fitted channel against the recording that it came from."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from delaypower.envs.channels.band_process import Fading
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.recordings.gain_traces import Trace
from delaypower.eval.plots import style

SHOWN_SLOTS = 2_000
MOST_USERS = 4
MOST_LAGS = 100
MOST_CORRELATED = 200_000


def plot_fits(path: Path, title: str, fits: Sequence[tuple[str, Trace, Link]]) -> None:
    """Each user's name, gains as they were read, and fitted link. A lone link has no name."""
    shown = fits[:MOST_USERS]
    with style.canvas(9, 6 * len(shown)) as figure:
        if len(shown) < len(fits):
            figure.suptitle(f"The first {len(shown)} of {len(fits)} users")
        for part, (name, gains, link) in zip(
            figure.subfigures(len(shown), squeeze=False).flat, shown, strict=True
        ):
            _draw_fit(part, ", ".join(filter(None, [style.folded(title, 40, 1), name])), gains, link)
        style.save(figure, path)


def _draw_fit(figure: Any, title: str, gains: Trace, link: Link) -> None:
    fading, scale = dynamics_of(link).fading, link.recording.scale if link.recording else 1.0
    levels, (data, model) = 10 * np.log10(np.asarray(gains) * scale), style.COLOURS[:2]
    unit = "dBm" if gains.recording.unit == "dbm" else "dB"
    label = f"gain ({unit})" if scale == 1 else "normalised gain (dB re the mean)"
    series, law, memory = figure.subplot_mosaic("AA;BC").values()
    _draw_series(series, levels, gains, fading)
    series.set(title=title, ylabel=label.replace(" (dB re", "\n(dB re"))

    grid = np.linspace(levels.min() - 1, levels.max() + 1, 1_000)
    below = np.sort(levels).searchsorted(grid, side="right") / len(levels)
    law.plot(grid, below, color=data, linewidth=3, label="recording")
    law.plot(grid, fading.share_below(10 ** (grid / 10)), color=model, linestyle="--", label="fitted model")
    law.set(title="Distribution", xlabel=label, ylabel="share of slots at or below")
    law.legend()

    lags = np.arange(min(MOST_LAGS, len(levels) // 4) + 1)
    memory.plot(lags, _measured_correlation(levels[:MOST_CORRELATED], lags), color=data, linewidth=3)
    memory.plot(lags, _model_correlation(fading, lags), color=model, linestyle="--")
    memory.set(title="Memory", xlabel="lag (slots)", ylabel="correlation of the gain in dB")


def _draw_series(axes: Any, levels: np.ndarray, gains: Trace, fading: Fading) -> None:
    """By the log's own rows, so that skipped ones leave a hole."""
    rows, total = gains.rows[:SHOWN_SLOTS], gains.used + gains.skipped
    series = np.full(total if gains.used <= SHOWN_SLOTS else rows[-1] + 1, np.nan)
    series[rows] = levels[:SHOWN_SLOTS]
    axes.stairs(series, baseline=None, color=style.COLOURS[0], linewidth=1)
    if runs := np.ma.clump_masked(np.ma.masked_invalid(series)):
        spans = [(run.start, run.stop - run.start) for run in runs]
        label = f"skipped rows ({gains.skipped:,} in all)"
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color="#dddddd", zorder=0, label=label
        )
    for index, edge in enumerate(10 * np.log10(fading.edges)):
        axes.axhline(
            edge, color=style.COLOURS[1], linestyle="--", linewidth=1, label="band edges" * (not index)
        )
    axes.set_xlabel("row" + f" (the first {len(series):,} of {total:,})" * (len(series) < total))
    if runs or fading.bands > 1:
        axes.legend(loc="upper right", bbox_to_anchor=(1, -0.2), ncols=2, borderaxespad=0)


def _measured_correlation(levels: np.ndarray, lags: np.ndarray) -> np.ndarray:
    centred = levels - levels.mean()
    sums = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in lags])
    return sums / sums[0] if np.ptp(levels) else lags == 0


def _model_correlation(fading: Fading, lags: np.ndarray) -> np.ndarray:
    if fading.bands == 1:
        return lags == 0
    levels = np.log([law.quantile((np.arange(2_000) + 0.5) / 2_000) for law in fading.laws])
    levels -= fading.stationary @ levels.mean(axis=1)
    means, variance = levels.mean(axis=1), fading.stationary @ (levels**2).mean(axis=1)
    shared = [
        (fading.stationary * means) @ np.linalg.matrix_power(fading.transitions, lag) @ means for lag in lags
    ]
    return np.where(lags == 0, 1, np.array(shared) / variance)
