"""A fitted channel against the recording that it came from."""

from pathlib import Path

import numpy as np

from delaypower.envs.channels.band_process import Fading
from delaypower.eval.plots import style

SHOWN_SLOTS = 2_000
MOST_LAGS = 100
MOST_CORRELATED = 200_000


def plot_fit(path: Path, gains: np.ndarray, fading: Fading, title: str) -> None:
    levels, (data, model) = 10 * np.log10(gains), style.COLOURS[:2]
    with style.canvas(9, 6) as figure:
        panels = figure.subplot_mosaic("AA;BC")
        series, law, memory = panels.values()
        series.plot(levels[:SHOWN_SLOTS], color=data, linewidth=1, drawstyle="steps-post")
        for edge in fading.edges:
            series.axhline(10 * np.log10(edge), color=model, linestyle="--", linewidth=1)
        edges = ", with the band edges" if fading.bands > 1 else ""
        series.set(
            title=f"{title}: the first {len(levels[:SHOWN_SLOTS]):,} readings{edges}",
            xlabel="slot",
            ylabel="gain (dB)",
        )

        grid = np.linspace(levels.min() - 1, levels.max() + 1, 1_000)
        below = np.sort(levels).searchsorted(grid, side="right") / len(levels)
        law.plot(grid, below, color=data, linewidth=3, label="recording")
        law.plot(
            grid, fading.share_below(10 ** (grid / 10)), color=model, linestyle="--", label="fitted model"
        )
        law.set(title="Distribution", xlabel="gain (dB)", ylabel="share of slots at or below")
        law.legend()

        lags = np.arange(min(MOST_LAGS, len(levels) // 4) + 1)
        memory.plot(lags, _measured_correlation(levels[:MOST_CORRELATED], lags), color=data, linewidth=3)
        memory.plot(lags, _model_correlation(fading, lags), color=model, linestyle="--")
        memory.set(title="Memory", xlabel="lag (slots)", ylabel="correlation of the gain in dB")
        style.save(figure, path)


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
