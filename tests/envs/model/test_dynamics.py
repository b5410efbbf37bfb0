import numpy as np
import pytest

import delaypower as dp
from delaypower.envs.model.dynamics import dynamics_of
from helpers import discrete


@pytest.mark.parametrize(
    "observation",
    [[-1, 1], [11, 1], [1.5, 1], [1, 0], [1, -0.5], [np.nan, 1], [1, np.nan], [1], [1, 1, 1], 1, "queue"],
    ids=str,
)
def test_what_the_link_cannot_show_is_no_observation(observation):
    with pytest.raises(dp.InputError, match="observation:"):
        dp.regret(observation, 0)


def test_the_ends_of_the_buffer_and_a_tiny_gain_are_observations():
    assert dp.ThresholdPolicy(None, [1], [1, 2]).predict([[0, 1e-20], [10, 5]])[0].tolist() == [1, 2]


@pytest.mark.parametrize(("actions", "culprit"), [([1, -1, 0], -1), ([0, 3, 4], 3), ([2, 0.5, 1.5], 0.5)])
def test_the_first_action_outside_the_space_is_named(actions, culprit):
    with pytest.raises(dp.InputError, match=f"from 0 to 2, not {culprit}$"):
        dp.regret([[5, 1]] * 3, actions)


@pytest.mark.parametrize("actions", [[1], [1, 1, 1], ["1", "1"]], ids=str)
def test_each_observation_needs_one_number_as_its_action(actions):
    with pytest.raises(dp.InputError, match="action: expected 2"):
        dp.regret([[5, 1]] * 2, actions)


def test_a_packet_is_priced_by_the_energy_above_idling_at_the_mean_load():
    # A mean of 2.5 packets needs rate 3, and the mean of 1 / gain is 3 / 8.
    link = dp.Link(arrivals=[0, 0, 0.5, 0.5], max_rate=4, energy=[2, 3, 7, 17, 40], channel=discrete([2, 4]))
    assert dynamics_of(link).packet_price == pytest.approx((17 - 2) / 3 * 3 / 8)
