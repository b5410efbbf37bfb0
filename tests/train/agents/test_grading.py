"""Agents with no exact score, and agents that yield."""

import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.eval.scoring import appraisal
from delaypower.train.runs.agent_runs import train_agent
from delaypower.train.runs.training import plan_agent
from wrapped import Reversed

LINK, LAM = dp.Link(), 0.05


@pytest.fixture(autouse=True)
def short_plays(monkeypatch):
    monkeypatch.setattr(appraisal, "STEPS", 30_000)


def run(agent, link=LINK):
    """The final checkpoint with the run's warnings, the slots played, and the gaps along the way."""
    doubts = []
    curve = train_agent(
        plan_agent("agent", link, 1, 0, lam=LAM), lambda make_env, *_: agent(make_env), None, doubts.append
    ).curve
    return (
        SimpleNamespace(**vars(curve[-1]), warnings=doubts),
        curve[-1].steps,
        [(each.steps, each.gap) for each in curve],
    )


def above(level):
    return lambda seen: 2 * (seen[:, 1] > level)


def gap_above(level):
    return dp.evaluate(above(level)).gap


def doubled(env):
    return gym.wrappers.TransformObservation(env, lambda seen: seen * np.float32([1, 2]), None)


def assert_covers(grade, gap):
    low, high = grade.gap_low, grade.gap_high
    assert grade.policy is None and low < gap < high < low + 0.2 * gap


@pytest.mark.slow
def test_a_function_is_played_behind_the_wrappers_that_it_comes_with():
    def agent(make_env):
        env = doubled(make_env())
        env.step(0)
        return above(8), env

    grade, steps, curve = run(agent)
    assert_covers(grade, gap_above(4))
    assert steps == 1 and curve == [(1, grade.gap)]


def test_a_plain_environment_leaves_the_score_exact():
    grade = run(lambda make_env: (above(3), make_env(4)))[0]
    assert grade.policy is not None and grade.gap == gap_above(3)


@pytest.mark.slow
def test_memory_is_played_unmarked_by_the_attempt_at_an_exact_score():
    def late(make_env=None):
        before = None

        def policy(seen):
            nonlocal before
            chosen = np.zeros(len(seen), int) if before is None else 2 * (before > 3)
            before = seen[:, 1]
            return chosen

        return policy

    # Gains are independent, so acting on the last one is tossing a coin.
    share = (10 - 3) / (10 - 0.5)
    coin = dp.RandomizedPolicy(LINK, np.empty((11, 0)), np.tile([1 - share, 0, share], (11, 1, 1)))
    assert_covers(run(late)[0], dp.evaluate(coin).gap)


@pytest.mark.slow
def test_a_model_is_played_in_its_own_environment():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import DummyVecEnv

    def agent(make_env):
        envs = DummyVecEnv([lambda: doubled(make_env())] * 32)
        model = sb3.DQN("MlpPolicy", envs, buffer_size=32, policy_kwargs={"net_arch": []}, device="cpu")
        weights, bias = model.q_net.parameters()
        weights.data[:], bias.data[:] = 0, 0
        weights.data[2, 1], bias.data[1], bias.data[2] = 1, -1, -8
        yield model

    grade, steps, _ = run(agent)
    assert_covers(grade, gap_above(4))
    assert steps == 0


@pytest.mark.parametrize(
    ("keywords", "fault"),
    [
        ({"lam": 0.2}, "has lam = 0.2"),
        ({"link": "rayleigh"}, "another link"),
        ({"replay": [1, 2]}, "replays"),
    ],
)
def test_an_environment_of_another_problem_is_refused(keywords, fault):
    with pytest.raises(dp.InputError, match=f"env: .*{fault}"):
        run(lambda _: (above(3), gym.make("DelayPower-v0", **keywords)))


@pytest.mark.parametrize("returned", [None, 5])
def test_yields_are_scored_as_they_stand_at_the_time(returned):
    def agent(make_env):
        env, level = make_env(), np.zeros(())
        for level[...] in (2, 3, 4):
            env.step(0)
            yield above(level)
        env.step(0)
        level[...] = 9
        return returned and above(returned)

    grade, steps, curve = run(agent)
    expected = [(1, 2), (2, 3), (3, 4), (4, returned or 4)]
    assert curve == [(slots, gap_above(level)) for slots, level in expected]
    assert steps == 4 and grade.gap == curve[-1][1]


def test_very_many_yields_are_thinned_but_the_last_is_kept():
    policy = dp.solve().policy

    def agent(make_env):
        env = make_env()
        for step in range(3_000):
            env.step(0)
            yield policy if step < 2_999 else above(3)

    curve = run(agent)[2]
    assert 100 < len(curve) < 130 and curve[-2][0] > 2_000 and curve[-1] == (3_000, gap_above(3))


def test_scoring_on_the_way_does_not_change_the_training():
    def agent(make_env, seen, yields):
        np.random.seed(0)  # noqa: NPY002
        env, plain = doubled(make_env()), make_env()
        for _ in range(2):
            seen.append((*env.step(1)[0], *make_env().reset()[0], np.random.rand()))  # noqa: NPY002
            if yields:
                yield (lambda seen: np.random.randint(3, size=len(seen))), plain  # noqa: NPY002
                yield above(8), env
        return above(3), plain

    watched, alone = [], []
    _, steps, curve = run(lambda make_env: agent(make_env, watched, True))
    run(lambda make_env: agent(make_env, alone, False))
    assert watched == alone and steps == 2
    assert [slots for slots, _ in curve] == [1, 2] and curve[0][1] == pytest.approx(gap_above(4), rel=0.2)


def test_a_bad_checkpoint_costs_only_its_point_and_warnings_are_kept():
    def doubtful(seen):
        warnings.warn("half trained", stacklevel=1)
        return above(3)(seen)

    def agent(make_env):
        yield "no policy"
        yield doubtful

    grade, _, curve = run(agent)
    assert curve == [(0, gap_above(3))]
    assert grade.warnings[0] == "half trained" and "a checkpoint has no score" in grade.warnings[1]


def coin(gains, actions=3):
    """Above a gain of 3 it sends the last action with probability 0.8, and otherwise nothing."""
    sends = 0.8 * (gains > 3)
    return np.column_stack([1 - sends, np.zeros((len(sends), actions - 2)), sends])


@pytest.mark.slow
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_policy_with_probabilities_gets_its_sampled_gap_and_randomness(wrapped):
    link = dp.Link(arrivals=[0, 0, 1], buffer=4, overflow="drop", drop_penalty=1)
    table = dp.RandomizedPolicy(link, [3], coin(np.array([1, 5])))

    def agent(make_env):
        yield (
            (lambda seen: coin(seen[:, 1] / 2), doubled(make_env()))
            if wrapped
            else lambda seen: coin(seen[:, 1])
        )

    last, close = run(agent, link)[0], 0.03 if wrapped else 1e-5
    assert last.gap == pytest.approx(dp.evaluate(above(3), link).gap, rel=close) and not last.warnings
    assert last.sampled_gap == pytest.approx(dp.evaluate(table, link).gap, rel=close)
    assert last.randomness == pytest.approx(0.2 * 7 / 9.5, rel=close)  # the queue is never empty


def test_on_a_cell_randomness_is_of_what_is_sent():
    """The second user hardly ever has a packet, so asking it to send is silence."""
    busy = dp.Link(arrivals=[0.01, 0, 0.99], buffer=2, overflow="drop", drop_penalty=1)
    cell = dp.Cell(users=[busy, busy.replace(arrivals=[0.999, 0.001])])

    def policy(seen):
        return np.pad(coin(seen[:, 1]), ((0, 0), (0, 2))) @ [[0.5, 0, 0, 0.5, 0], *np.eye(5)[1:]]

    last = run(lambda _: policy, cell)[0]
    assert last.randomness == pytest.approx(0.2 * 7 / 9.5, rel=0.05) and last.sampled_gap > 0
    assert last.policy is None and last.chances[0, -1] == pytest.approx([25.5, 0, 204, 25.5, 0], abs=0.5)


def quartered(seen):
    return seen / 4


def behind_stable_baselines(make_env):
    from stable_baselines3.common.vec_env import VecNormalize

    return VecNormalize(make_env(2, api="sb3"))


WRAPPED = {
    "TransformObservation": lambda make_env: gym.wrappers.TransformObservation(make_env(), quartered, None),
    "NormalizeObservation": lambda make_env: gym.wrappers.vector.NormalizeObservation(make_env(2)),
    "VecNormalize": behind_stable_baselines,
    "Reversed": lambda make_env: gym.vector.SyncVectorEnv([lambda: Reversed(make_env())] * 2),
    "worker processes": lambda make_env: gym.vector.AsyncVectorEnv([make_env] * 2, context="fork"),
}


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.parametrize("yields", [False, True])
def test_a_bare_policy_that_was_trained_behind_a_wrapper_is_refused(name, yields):
    def agent(make_env):
        env = WRAPPED[name](make_env)
        env.reset()
        env.step(np.zeros(2, int) if hasattr(env, "num_envs") else 0)
        env.close()
        return above(0.8)

    def yielding(make_env):
        yield agent(make_env)
        pytest.fail("it trained on")

    with pytest.raises(dp.InputError, match=rf"agent: it played behind {name}, .*Return \(policy, env\)"):
        run(yielding if yields else agent)


def test_with_its_environment_it_gets_the_score_that_it_earns():
    def agent(make_env, is_raw):
        env = WRAPPED["TransformObservation"](make_env)
        env.step(0)
        return (above(3.2), make_env()) if is_raw else (above(0.8), env)

    assert gap_above(3.2) == pytest.approx(0.065, abs=5e-4)
    assert run(lambda make_env: agent(make_env, True))[0].gap == gap_above(3.2)
    assert_covers(run(lambda make_env: agent(make_env, False))[0], gap_above(3.2))


def test_wrappers_that_change_only_the_reward_leave_the_score_exact():
    def agent(make_env):
        env = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.TransformReward(make_env(), abs))
        env.reset()
        env.step(0)
        return above(3)

    assert run(agent)[0].gap == gap_above(3)
