"""Each method of the ladder gives the same figures, when those before it are made to fail."""

import numpy as np
import pytest

import delaypower as dp
from delaypower.baselines.chains import iterative_methods, ladder
from delaypower.common.errors import SolverError


def figures(link):
    score = dp.evaluate(lambda seen: (seen[:, 1] > 1).astype(int), link)
    return score.power, score.delay, score.loss


@pytest.fixture
def no_power_method(monkeypatch):
    """It is left only to polish what a Krylov method found, which calls it with a `floor`."""
    whole = iterative_methods.long_run
    return lambda: monkeypatch.setattr(
        iterative_methods, "long_run", lambda *given, **floor: whole(*given, **floor) if floor else None
    )


@pytest.mark.parametrize(("link", "most_dense"), [("urllc", 2_500), ("voice", 2_500), ("voice", 0)])
def test_a_later_method_finds_the_same_shares(link, most_dense, no_power_method, monkeypatch):
    expected = figures(link)
    no_power_method()
    monkeypatch.setattr(ladder, "MOST_DENSE_STATES", most_dense)
    assert figures(link) == pytest.approx(expected, rel=1e-9)


def test_past_the_last_method_it_refuses(no_power_method, monkeypatch):
    no_power_method()
    monkeypatch.setattr(ladder, "MOST_DENSE_STATES", 0)
    with pytest.raises(SolverError, match="mixes too slowly"):
        figures("urllc")


def test_a_direct_method_corrects_the_values_where_krylov_does_not_settle(monkeypatch):
    expected = dp.solve("urllc", lam=0.07).lagrangian
    monkeypatch.setattr(iterative_methods, "correct", lambda *given: (0.0, np.zeros(len(given[3])), False))
    twin = dp.Link.load("urllc").replace(
        circuit_power=dp.Link.load("urllc").circuit_power + 1e-13
    )  # not cached
    assert dp.solve(twin, lam=0.07).lagrangian == pytest.approx(expected, rel=1e-9)
