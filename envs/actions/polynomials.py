"""Smooth functions as piecewise polynomials, which can be multiplied and integrated exactly."""

from collections.abc import Callable, Sequence
from math import factorial

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.interpolate import PPoly
from scipy.sparse import csr_array

DEGREE = 14
TOLERANCE = 2e-11
NARROWEST = 1e-9

_NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, DEGREE))
_TO_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(order, [0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - order))
        for order in range(DEGREE + 1)
    ]
)


def fitted(function: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray) -> PPoly:
    """Chebyshev interpolation on panels that are halved until they fit.

    A panel's ends are among its nodes, so no rise of a monotone function can hide.
    """
    low, high, done = breaks[:-1], breaks[1:], []
    while len(low):
        series = function(low[:, None] + (high - low)[:, None] * _NODES) @ _TO_SERIES.T
        fits = (np.abs(series[:, -2:]).max(axis=1) <= TOLERANCE) | (high - low < NARROWEST)
        powers = series[fits] @ _TO_POWERS / (high - low)[fits, None] ** np.arange(DEGREE + 1)
        done.append((low[fits], powers))
        middle = (low + high)[~fits] / 2
        low, high = np.append(low[~fits], middle), np.append(middle, high[~fits])
    starts, powers = map(np.concatenate, zip(*done, strict=True))
    order = starts.argsort()
    return PPoly(powers[order, ::-1].T, np.append(starts[order], breaks[-1]))


def together(parts: Sequence[PPoly], low: float, high: float) -> PPoly:
    """The same functions from `low` to `high`, on shared panels and along a last axis of their values."""
    breaks = np.unique(np.concatenate([[low, high], *(part.x for part in parts)]).clip(low, high))
    orders = range(DEGREE, -1, -1)
    return PPoly(
        np.concatenate(
            [
                np.atleast_3d([part(breaks[:-1], order) / factorial(order) for order in orders])
                for part in parts
            ],
            axis=2,
        ),
        breaks,
    )


def integrals_against(functions: PPoly, measure: PPoly) -> PPoly:
    """The running integrals of `functions` d`measure`, from the start of the measure's range."""
    both = together([functions, measure], measure.x[0], measure.x[-1])
    density, product = both.derivative().c[..., -1:], np.zeros((2 * DEGREE, *both.c[..., :-1].shape[1:]))
    for order, coefficients in enumerate(density):
        product[order : order + DEGREE + 1] += coefficients * both.c[..., :-1]
    return PPoly(product, both.x).antiderivative()


def evaluated(functions: PPoly, x: np.ndarray) -> np.ndarray:
    """`functions(x)` as one sparse product, which is several times faster when they are many."""
    terms, panels, count = functions.c.shape
    panel = functions.x[1:-1].searchsorted(x.ravel(), side="right")
    offset, powers = x.ravel() - functions.x[panel], np.ones((terms, x.size))
    for order in reversed(range(terms - 1)):
        np.multiply(powers[order + 1], offset, out=powers[order])
    columns, starts = panel[:, None] + panels * np.arange(terms), terms * np.arange(x.size + 1)
    basis = csr_array((powers.T.ravel(), columns.ravel(), starts), (x.size, terms * panels))
    return (basis @ functions.c.reshape(-1, count)).reshape(*x.shape, count)


def pick(functions: PPoly, x: np.ndarray, which: np.ndarray) -> np.ndarray:
    """`functions(x)[..., which]`, without evaluating the others."""
    panel = functions.x[1:-1].searchsorted(x, side="right")
    offset, place = x - functions.x[panel], panel * functions.c.shape[2] + which
    values = np.zeros(place.shape)
    for coefficients in functions.c:
        values *= offset
        values += coefficients.take(place)
    return values
