import numpy as np
import pytest

from delaypower.train.scripts import plain_ppo, shared_ppo

# With a delay bound of 3, the constraint is 4 + 3 * 1 <= 3 * 2, which is broken by a sixth.
INFO = {"queues": [4], "arrivals": [2], "losses": [1], "refusals": [1]}


def test_plain_ppo_counts_a_refused_packet_against_a_delay_bound():
    multipliers = plain_ppo.Multipliers(max_delay=3, max_loss=None, step=0.4)
    multipliers.prices = np.array([0.5])
    multipliers.locals = {"infos": [INFO], "rewards": np.array([-1.0])}
    multipliers._on_step()
    multipliers._on_rollout_end()
    assert multipliers.locals["rewards"] == pytest.approx([-1 - 0.5 * 7])
    assert multipliers.prices == pytest.approx([0.5 * np.exp(0.4 / 6)])


def test_shared_ppo_counts_it_too():
    multipliers = shared_ppo.Multipliers(max_delay=3, max_loss=None, step=0.4)
    multipliers.prices = np.array([0.5])
    rewards = multipliers.charged(np.array([[-1.0]]), [{key: [value] for key, value in INFO.items()}])
    assert rewards.item() == pytest.approx(-1 - 0.5 * 7)
    assert multipliers.prices == pytest.approx([0.5 * np.exp(0.4 / 6)])
