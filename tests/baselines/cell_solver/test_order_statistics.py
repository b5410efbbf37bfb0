import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from delaypower.baselines.cell_solver.order_statistics import TOLERANCE, serve_largest_surplus
from delaypower.envs.model.sharing import sharing_of
from helpers import radios

POINTS = 1_500


@given(radios(), radios(), st.sampled_from([0.1, 3, 1_000]), st.integers(0, 99))
def test_the_integrals_are_those_of_a_plain_grid_over_two_gains(first, second, scale, seed):
    sharing = sharing_of(dp.Cell(users=[user.replace(overflow="drop") for user in (first, second)]))
    rng = np.random.default_rng(seed)
    pairs, savings = rng.integers(sharing.shape)[:, None], scale * rng.random((1, sharing.actions))
    savings[0, 0] = 0
    shares = (np.arange(POINTS) + 0.5) / POINTS
    gains = [
        user.fading.laws[pair[0] % user.fading.bands].quantile(shares)
        for user, pair in zip(sharing.users, pairs, strict=True)
    ]
    surplus = savings - sharing.extra_power(np.array(gains))
    best = [surplus[:, span].max(axis=1) for span in sharing.spans]
    actions = [surplus[:, span].argmax(axis=1) + span.start for span in sharing.spans]
    winner = np.where(best[0][:, None] >= best[1], actions[0][:, None], actions[1])
    largest = np.maximum(np.maximum.outer(*best), 0)

    served = serve_largest_surplus(sharing, pairs, savings, TOLERANCE, np.ones(pairs.shape, int))
    chances = np.bincount((winner * (largest > 0)).ravel(), minlength=sharing.actions) / POINTS**2
    assert served.chances[0] == pytest.approx(chances, abs=4 / POINTS)
    assert served.chances[0] @ savings[0] - served.power[0] == pytest.approx(
        largest.mean(), abs=4 * scale / POINTS
    )
