"""The classical schedulers of a cell choose as the manual says, with every key of a link in play."""

import numpy as np
import pytest

import delaypower as dp
from helpers import discrete

USER = dp.Link(
    arrivals=[0.7, 0.2, 0.1],
    buffer=4,
    max_rate=3,
    overflow="drop",
    drop_penalty=8,
    channel=discrete([0.3, 1, 2.5, 7]),
)
KEYS = [
    {},
    {"circuit_power": 0.6},
    {"error_rate": 0.3},
    {"peak_power": 2.9},
    {"deadline": 2},
    {"energy": [0.2, 2, 3, 9]},
]


@pytest.mark.parametrize("keys", KEYS, ids=str)
def test_the_index_policy_of_a_lone_user_is_its_optimum(keys):
    """Nobody competes for the slot, so its price is 0 and the relaxation is exact."""
    cell = dp.Cell(users=[USER.replace(**keys)], weights=[3])
    score = dp.evaluate(dp.classical_scheduler("index", cell, lam=0.02), lam=0.02)
    assert score.lagrangian == pytest.approx(dp.solve(cell.users[0], lam=0.06).lagrangian, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("keys", KEYS[:4], ids=str)
@pytest.mark.parametrize("name", ["drift-plus-penalty", "longest-queue-first"])
def test_one_value_of_v_explains_every_choice(name, keys):
    """Each choice bounds V from one side, by weight * queue * delivered - V * power."""
    cell = dp.Cell(users=[USER.replace(**keys), USER], weights=[0.5, 3])
    gains, rng = np.array(USER.channel.gains), np.random.default_rng(0)
    queue, gain = rng.integers(5, size=(2, 400)), rng.choice(gains, (2, 400))
    chosen = dp.classical_scheduler(name, cell).predict(np.transpose([queue[0], gain[0], queue[1], gain[1]]))[
        0
    ]
    drift, power, allowed = [np.zeros(400)], [np.zeros(400)], [np.ones(400, bool)]
    weighted = np.array(cell.weights)[:, None] * queue
    for index, user in enumerate(cell.users):
        has_turn = weighted[index] >= weighted[1 - index] if name == "longest-queue-first" else True
        for rate in (1, 2, 3):
            drift.append(weighted[index] * rate * (1 - user.error_rate))
            power.append(user.energy[rate] / gain[index] + user.circuit_power)
            allowed.append(
                has_turn
                & (rate <= queue[index])
                & (user.energy[rate] / gain[index] <= (user.peak_power or 99))
            )
    drift, power, allowed, rows = np.array(drift), np.array(power), np.array(allowed), np.arange(400)
    gained, spent = (drift[chosen, rows] - drift)[allowed], (power[chosen, rows] - power)[allowed]
    assert allowed[chosen, rows].all() and (gained[spent == 0] >= 0).all()
    assert 0 < max(gained[spent < 0] / spent[spent < 0]) <= min(gained[spent > 0] / spent[spent > 0])
