"""One fade: the true gain, the report and the prediction, and when `memoryless` and `predictive` send."""

from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from delaypower.baselines.classical.by_name import classical_scheduler
from delaypower.baselines.policies.predictive import PredictivePolicy
from delaypower.baselines.real_fading.samples import coherence_of, warm_up_of
from delaypower.baselines.trials import steps_of
from delaypower.eval.plots import style

COPIES, SHOWN_COHERENCE_TIMES, FEWEST_SHOWN, MOST_SHOWN = 16, 12, 40, 400
DEEPEST_DB = 25  # below the mean gain
SIZE = 9.0, 6.4


def draw_fade(figure: Figure, predictive: PredictivePolicy) -> None:
    """Both meet the same gains and arrivals. Of a few copies, it shows the one with the worst fade.

    In a cell, it shows the first user that predicts.
    """
    system, user, (blue, orange, green) = predictive.link, predictive.planners[0].users[0], style.COLOURS[:3]
    link = system.users[user]
    shown = int(np.clip(SHOWN_COHERENCE_TIMES * coherence_of(link), FEWEST_SHOWN, MOST_SHOWN))
    policies = {
        "memoryless": classical_scheduler(
            "memoryless", system, **predictive.bounds or {"lam": predictive.lam}
        ),
        "predictive": predictive,
    }
    played = {name: _play(policy, user, shown) for name, policy in policies.items()}
    (reports, gains, *_), forecasts = played["predictive"]
    copy, slots = (
        np.log(gains[shown // 2 - shown // 8 : shown // 2 + shown // 8]).mean(axis=0).argmin(),
        np.arange(shown),
    )

    top, *below = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    top.plot(slots, _decibels(gains[:, copy]), color="black", linewidth=1.6, label="true gain")
    if link.csi:
        top.step(slots, _decibels(reports[:, copy]), where="mid", color=orange, linewidth=1.2, label="report")
    ahead = _decibels(forecasts[now := shown // 4][: shown - now, copy])
    top.plot(
        now + np.arange(len(ahead)), ahead, "--", color=green, linewidth=2.4, label=f"predicted in slot {now}"
    )
    top.axvline(now, color=green, linewidth=0.8)
    top.set_title(f"user {user} of {len(system.users)}" * (link is not system))
    top.set(ylabel="gain (dB)", ylim=(max(top.get_ylim()[0], _decibels(gains.mean()) - DEEPEST_DB), None))
    for axes, (name, ((*_, queues, sent, delivered), _)) in zip(below, played.items(), strict=True):
        axes.bar(slots, delivered[:, copy], 0.9, color=blue, label="packets delivered")
        if (failed := (sent - delivered)[:, copy]).any():
            axes.bar(slots, failed, 0.9, color="#d55e00", label="sent in a block that failed")
        axes.step(slots, queues[:, copy], where="mid", color=style.GREY, linewidth=1.2, label="queue")
        axes.set(ylabel="packets", title=name)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    below[1].set(xlabel="slot", xlim=(-0.5, shown - 0.5))
    below[1].sharey(below[0])
    below[0].set_ylim(0, 0.5 + max(rows[2][:, copy].max() for rows, _ in played.values()))
    keys = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3)


def _play(policy: Any, user: int, shown: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """`[figure, slot, copy]`, and each slot's forecast if it makes any."""
    rows, forecasts, warm_up = [], [], warm_up_of(policy.link)
    for step in islice(steps_of(policy, policy.link, COPIES, 0), warm_up, warm_up + shown):
        played, dynamics = (own := step.batch.users[user]).played, own.dynamics
        queue, sent = dynamics.states.queue[played.state], dynamics.actions.sent(played.action)
        rows.append([step.reports[user], played.gain, queue, sent, played.delivered])
        forecasts += [] if step.memory is None else [policy.forecast(step.memory)]
    return np.swapaxes(rows, 0, 1), forecasts


def _decibels(gains: np.ndarray) -> np.ndarray:
    return 10 * np.log10(gains)
