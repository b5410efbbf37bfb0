import numpy as np
import pytest

from delaypower.train.scripts import plain_ppo


def test_a_refused_packet_counts_against_a_delay_bound():
    """With a bound of 3, a queue of 4 and 1 of 2 arrivals refused, the constraint is 4 + 3 <= 6."""
    multipliers = plain_ppo.Multipliers(max_delay=3, max_loss=None, step=0.4)
    multipliers.prices = np.array([0.5])
    info = {"queues": [4], "arrivals": [2], "losses": [1], "refusals": [1]}
    multipliers.locals = {"infos": [info], "rewards": np.array([-1.0])}
    multipliers._on_step()
    multipliers._on_rollout_end()
    assert multipliers.locals["rewards"] == pytest.approx([-1 - 0.5 * 7])
    assert multipliers.prices == pytest.approx([0.5 * np.exp(0.4 / 6)])
