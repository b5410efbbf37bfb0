"""A model that computes with NaN is named as diverged, and never scored as if it had chosen to idle."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import VecNormalize

import delaypower as dp
from delaypower.train import ExactScoreCallback
from wrapped import copies

DIVERGED = "the model has diverged"


def broken(network, value=np.nan):
    for each in network.parameters():
        each.data.fill_(value)
    return network


def model_of(algorithm=sb3.DQN, env=None, **settings):
    return algorithm("MlpPolicy", env or gym.make("DelayPower-v0"), seed=0, **settings)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
@pytest.mark.parametrize("call", [dp.evaluate, dp.simulate, dp.diagnose, dp.latency, dp.structure])
def test_every_call_names_it(call, value):
    broken((model := model_of()).policy, value)
    with pytest.raises(dp.InputError, match=DIVERGED):
        call(model)


@pytest.mark.parametrize("algorithm", [sb3.DQN, sb3.PPO])
def test_however_it_is_passed(algorithm, cli):
    broken((model := model_of(algorithm)).policy)
    for policy in (model, lambda seen: model.predict(seen, deterministic=True)[0]):
        with pytest.raises(dp.InputError, match=DIVERGED):
            dp.evaluate(policy)
        with pytest.raises(dp.InputError, match=DIVERGED):
            dp.simulate(policy, env=model.get_env())
    model.save("model.zip")
    assert DIVERGED in cli("evaluate", "model.zip", "--trust", status=2)
    assert model.policy.training  # it is left as it was


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_function_that_takes_the_greatest_itself():
    eager = broken(torch.nn.Linear(2, 3))
    for network in (eager, torch.jit.script(eager)):
        with pytest.raises(dp.InputError, match=DIVERGED):
            dp.evaluate(lambda seen, network=network: network(seen).argmax(-1))


@pytest.mark.parametrize("sampled", [False, True])
def test_answers_that_are_nan(sampled):
    with pytest.raises(dp.InputError, match=DIVERGED):
        dp.evaluate(lambda seen: np.full((len(seen), 3), np.nan), sampled=sampled)


def test_statistics_that_are_nan():
    model = model_of(env=(env := VecNormalize(copies(count=2))))
    env.obs_rms.mean[:] = np.nan
    for score in (lambda: dp.evaluate(model), lambda: dp.simulate(model, env=env)):
        with pytest.raises(dp.InputError, match=f"{DIVERGED}: the statistics"):
            score()


def test_a_mask_and_a_diverged_network_that_is_not_used_do_no_harm():
    networks = {"good": torch.nn.Linear(2, 3), "bad": broken(torch.nn.Linear(2, 3))}
    networks["good"].weight.data = torch.tensor([[0.0, 0], [0, 0], [0, 1]])
    networks["good"].bias.data = torch.tensor([0, -np.inf, -3])
    score = dp.evaluate(lambda seen: networks["good"](seen).argmax(-1), grid=16)
    assert score.gap == pytest.approx(dp.evaluate(dp.ThresholdPolicy(None, [3], [0, 2])).gap)


@pytest.fixture
def exploding(monkeypatch):
    def step(self, *_):
        for group in self.param_groups:
            for each in group["params"]:
                each.data.fill_(np.nan)

    monkeypatch.setattr(torch.optim.Adam, "step", step)
    monkeypatch.setattr(
        "delaypower.train.scripts.plain_ppo.adam",
        lambda weights, *_, **__: [each.fill_(np.nan) for each in weights],
    )


@pytest.mark.usefixtures("exploding")
@pytest.mark.parametrize("link", ["paper", "cell-2"])
@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn", "deep-pds", "plain-ppo", "plain-dqn"])
def test_learn_names_it(algo, link, monkeypatch):
    monkeypatch.setattr("delaypower.eval.scoring.appraisal.CHECKPOINT_SLOTS", 500)
    with pytest.raises(dp.InputError, match=DIVERGED):
        dp.learn(algo, link, steps=3_000)


@pytest.mark.usefixtures("exploding")
def test_the_callback_does_not_end_on_an_earlier_score():
    with pytest.raises(dp.InputError, match=DIVERGED):
        model_of(learning_starts=8).learn(32, ExactScoreCallback())


@pytest.mark.slow
def test_bench_marks_the_run_as_failed(tmp_path):
    def returns_nan(make_env, steps, seed):
        model = sb3.DQN("MlpPolicy", make_env(), buffer_size=9)
        yield model
        model.q_net.q_net[0].weight.data.fill_(float("nan"))
        yield model

    def stops_on_nan(make_env, steps, seed):
        model = sb3.PPO("MlpPolicy", make_env())
        model.policy.action_net.weight.data.fill_(float("nan"))
        return model.learn(steps)

    result = dp.bench(algos=[], agents=[returns_nan, stops_on_nan], seeds=1, workers=1, out=tmp_path)
    assert [DIVERGED in row["error"] for row in result.failed] == [True, True]
