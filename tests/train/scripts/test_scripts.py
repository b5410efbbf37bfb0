"""The plain learners learn, see only what a black box shows, and have no shape built in."""

import ast
import copy
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import delaypower as dp
from delaypower.envs.model.system import as_system
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.algorithms import algorithm, module_of
from delaypower.train.scripts import plain_ppo
from delaypower.train.settings import settings_for

pytestmark = pytest.mark.usefixtures("few_checkpoints")
SMALL = {"plain-dqn": {"batch_size": 128}}
CELL = dp.Cell(users=[dp.Link(arrivals=[0.7, 0.3], buffer=3, overflow="drop", drop_penalty=2)] * 2)


@pytest.fixture(params=["plain-ppo", "plain-dqn", "shared-ppo"])
def algo(request):
    return request.param


class Bowl(gym.Env):
    """No link at all. Action 1 pays between 2 and 5, so the best policy is not monotone. 2 is barred."""

    observation_space, action_space = gym.spaces.Box(0.5, 8, (1,)), gym.spaces.Discrete(3)
    observation_parts, action_parts = (range(1),), (range(1, 3),)

    def action_masks(self):
        return np.array([True, True, False])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = self.np_random.uniform(0.5, 8, 1).astype(np.float32)
        return self.seen, {"action_mask": self.action_masks()}

    def step(self, action):
        assert action != 2
        reward = float(action == (2 < self.seen[0] < 5))
        seen, info = self.reset()
        return seen, reward, False, False, info


def agent(algo):
    return getattr(module_of(algo), algorithm(algo).function)


def bowls(copies, **keywords):
    makers = [lambda: gym.wrappers.TimeLimit(Bowl(), 100)] * copies
    envs = gym.vector.SyncVectorEnv(makers, **keywords)
    envs.reset(seed=0)
    return envs


def actions(policy, seen, masks):
    return policy.predict(np.float32(seen), action_masks=np.array(masks))[0].tolist()


@pytest.mark.slow
def test_it_learns_in_an_environment_that_offers_only_the_black_box_interface(algo):
    gentle = {"learning_rate": 0.003} if algo == "plain-ppo" else {}  # its minibatches here hold 6 slots
    *_, policy = agent(algo)(bowls, 12_000, 0, settings_for(algo, SMALL.get(algo, {}) | gentle))
    assert actions(policy, [[1], [3], [4], [7]], [[True, True, False]] * 4) == [0, 1, 1, 0]


@pytest.mark.slow
def test_it_beats_every_classical_scheduler_in_any_unit(algo):
    link = {"channel": {"kind": "uniform", "low": 0.5e-12, "high": 10e-12}}
    run = dp.learn(algo, link, lam=0.05e12, steps=400_000, settings=SMALL.get(algo))
    first, last = run.curve[0], run.curve[-1]
    assert first.steps == 0 and first.gap > 0.2 and 0 < last.gap < 0.0334 / 3
    assert 400_000 <= last.steps < 408_000
    if algo == "plain-ppo":
        assert last.gap < last.sampled_gap < 0.0334 and last.randomness < first.randomness / 4


@pytest.mark.slow
def test_plain_ppo_learns_on_a_cell():
    run = dp.learn("plain-ppo", CELL, steps=100_000)
    assert run.curve[-1].gap_high < 0.05 < run.curve[0].gap


def test_untrained_it_can_be_far_from_monotone(algo):
    """At some queue it sends two packets in a fade, and nothing at a better gain."""
    seen, falls = [[queue, gain] for queue in range(2, 9) for gain in np.linspace(1, 9, 9)], []
    for seed in range(200):
        untrained = next(agent(algo)(EnvFactory(dp.Link(), 0.05, seed), 10**6, seed))
        rates = np.reshape(actions(untrained, seen, [[True] * 3] * len(seen)), (7, 9))
        falls.append((np.maximum.accumulate(rates, axis=1) - rates).max())
        assert not falls[-1] or not dp.structure(untrained).monotone_in_gain
        if falls[-1] == 2:
            break
    assert falls[-1] == 2


@pytest.mark.slow
def test_a_copy_elsewhere_gives_the_same_result_and_needs_nothing_private(algo, tmp_path):
    copy, source = tmp_path / "mine.py", Path(module_of(algo).__file__).read_text("utf-8")
    copy.write_text(re.sub(r"CHECKPOINTS = \d+", "CHECKPOINTS = 2", source), "utf-8")
    ours, theirs = (
        dp.learn(algo, steps=300, seed=3),
        dp.learn(agent=f"{copy}:{algorithm(algo).function}", steps=300, seed=3),
    )
    assert ours.score == theirs.score and ours.curve[-1].steps == theirs.curve[-1].steps
    *learning, main = ast.parse(source).body[1:]
    learning = "".join(map(ast.unparse, learning)).replace("from delaypower.wrappers import", "")
    assert "delaypower" not in learning and "__main__" in ast.unparse(main)


def test_its_settings_are_checked_and_used(algo):
    assert dp.learn(algo, steps=64, settings={algo: {"width": 3}}).settings["width"] == 3
    for keywords, message in (
        ({"settings": {"width": 0}}, "width: must be greater"),
        ({"settings": {"widht": 3}}, "widht: unknown key"),
    ):
        with pytest.raises(dp.InputError, match=message):
            dp.learn(algo, **keywords)


def test_it_leaves_the_callers_threads_and_generators_alone(algo):
    torch.set_num_threads(2)
    before = torch.get_rng_state(), np.random.get_state()[1]  # noqa: NPY002
    dp.learn(algo, steps=64)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    assert threads == 2 and torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


def exogenous_inputs(link, monkeypatch):
    found, among = [], plain_ppo.SlowExogenous.among
    monkeypatch.setattr(plain_ppo.SlowExogenous, "among", lambda *a: found.append(among(*a)) or found[-1])
    list(plain_ppo.train(EnvFactory(as_system(link), 0.05, 0), 30_000, 0, plain_ppo.Settings(n_steps=256)))
    return found[-1].tolist()


@pytest.mark.parametrize(("link", "is_slow"), [("paper", False), ("slow", True)])
def test_ppo_finds_a_slow_gain_exogenous_and_never_the_queue(link, is_slow, monkeypatch):
    assert exogenous_inputs(link, monkeypatch) == [False, is_slow] * 2


@pytest.mark.slow
def test_plain_ppo_learns_where_a_fade_outlasts_its_rollouts():
    """With the fades' own worth left in its values, it ends at 40% or more."""
    keys = {"arrivals": [0.6, 0.3, 0.1], "buffer": 16, "max_rate": 3, "overflow": "drop", "drop_penalty": 40}
    link = dp.Link(**keys, peak_power=100, channel=dp.markov_rayleigh(10, 0.0005))
    assert dp.learn("plain-ppo", link, steps=1_600_000).score.gap < 0.15


def test_ppos_adam_takes_the_steps_of_torchs():
    ours = plain_ppo.perceptron(2, 4, 1)
    theirs, inputs = copy.deepcopy(ours), torch.randn(8, 2)
    optimizer, reference = plain_ppo.Adam(ours), torch.optim.Adam(theirs.parameters(), 0.01, (0.9, 0.99))
    for _ in range(20):
        optimizer.descend((ours(inputs) - 1).square().mean(), 0.01)
        reference.zero_grad()
        (theirs(inputs) - 1).square().mean().backward()
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_an_advantage_stops_at_the_end_of_its_episode():
    errors, goes_on = torch.tensor([[1.0], [2], [4], [8]]), torch.tensor([[True], [True], [False], [True]])
    assert plain_ppo.gae(errors, goes_on, 0.5).tolist() == [2, 2, 0, 8]
