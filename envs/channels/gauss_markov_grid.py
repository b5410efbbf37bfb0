"""Gauss-Markov fading on a fine grid of gains, for solving and scoring it by Nyström's method.

The amplitude's kernel is sampled at the middle of each cell, and scaled so that every cell has its exact
probability. Within a cell the gain keeps its exact law, so thresholds fall anywhere. The error shrinks with
the square of the cells' width, and they are narrowest in the fades, where the costs change fastest.
"""

import numpy as np

from delaypower.envs.channels.band_process import Fading
from delaypower.envs.channels.gain_laws import Law

# Amplitudes are those of a mean gain of 1. A step is the standard deviation of their change in a slot.
LAST_AMPLITUDE = 4.5
WIDEST, WIDEST_IN_STEPS = 0.12, 0.6
RELATIVE_WIDTH, DEEP_FADE = 0.07, 0.1  # the first is of the amplitude, at a step of 1
SCALINGS = 200


def on_a_grid(law: Law, mean: float, correlation: float, fineness: float) -> Fading:
    from scipy.special import i0e

    step = np.sqrt((1 - correlation**2) / 2)
    amplitudes = np.linspace(0, LAST_AMPLITUDE, 20_001)
    cells = amplitudes / min(WIDEST, WIDEST_IN_STEPS * step)
    cells += np.log1p(amplitudes / DEEP_FADE) / (RELATIVE_WIDTH * np.sqrt(step))
    points = np.interp(np.linspace(0, cells[-1], 2 * round(fineness * cells[-1]) + 1), cells, amplitudes)
    middles, edges = points[1::2], mean * points[2:-1:2] ** 2
    masses = law.pieces(edges)[0]

    # The joint density of two amplitudes, over the product of its marginals.
    product, squares = (
        np.outer(middles, middles) * correlation / step**2,
        np.add.outer(middles**2, middles**2),
    )
    kernel = i0e(product) * np.exp(product - squares * correlation**2 / (2 * step**2))
    scales = np.ones(len(masses))
    for _ in range(SCALINGS):  # Sinkhorn's iteration, for a symmetric matrix
        scales = np.sqrt(scales / (kernel @ (masses * scales)))
    transitions = scales[:, None] * kernel * (masses * scales)
    fading = Fading(law, edges.tolist(), np.where(transitions > 1e-30, transitions, 0))
    fading.shown = Fading(law)
    return fading
