import numpy as np
import pytest

import delaypower as dp
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.scripts import plain_ppo, shared_ppo

STEP = 0.4
# Each of the two users lost packets to its deadline too, so its losses are not its refusals.
INFO = {"queues": [4, 5], "arrivals": [8, 10], "losses": [3, 6], "refusals": [1, 2]}
DELAY = {"max_delay": (0.5, 1)}, [4 + 0.5 * 1, 5 + 1 * 2], [0.5 * 8, 1 * 10]
LOSS = {"max_loss": 0.5}, [3, 6], [0.5 * 8, 0.5 * 10]
BOTH = DELAY[0] | LOSS[0], DELAY[1] + LOSS[1], DELAY[2] + LOSS[2]
HURRIED = dp.Link(arrivals=[0.5, 0.5], buffer=4, deadline=2, overflow="drop", drop_penalty=0)


def plain_reward(multipliers):
    multipliers.locals = {"infos": [INFO], "rewards": np.array([-1.0])}
    multipliers._on_step()
    multipliers._on_rollout_end()
    return multipliers.locals["rewards"].item()


def shared_reward(multipliers):
    return multipliers.penalised(np.array([[-1.0]]), [{key: [value] for key, value in INFO.items()}]).item()


@pytest.mark.parametrize(("script", "reward"), [(plain_ppo, plain_reward), (shared_ppo, shared_reward)])
@pytest.mark.parametrize(("bounds", "used", "allowed"), [DELAY, LOSS, BOTH], ids=["delay", "loss", "both"])
def test_each_multiplier_charges_and_follows_its_own_quantity(script, reward, bounds, used, allowed):
    multipliers = script.Multipliers(bounds.get("max_delay"), bounds.get("max_loss"), STEP)
    prices = np.array([0.5, 2, 7, 30])[: len(used)]
    multipliers.multipliers = prices.copy()
    assert reward(multipliers) == pytest.approx(-1 - prices @ used)
    assert multipliers.multipliers == pytest.approx(prices * np.exp(STEP * (np.divide(used, allowed) - 1)))


@pytest.mark.parametrize("script", [plain_ppo, shared_ppo])
@pytest.mark.parametrize("system", [HURRIED, dp.Cell(users=[HURRIED] * 2)], ids=["link", "cell"])
def test_only_the_broken_bound_grows_dearer(script, system, monkeypatch):
    """The buffer is never full, and no packet can wait 5 slots. But an untrained policy misses deadlines."""
    made, kind = [], script.Multipliers
    monkeypatch.setattr(script, "Multipliers", lambda *given: made.append(kind(*given)) or made[0])
    settings = script.Settings(n_steps=128, minibatches=1, learning_rate=1e-9)
    factory = EnvFactory(system, 0.0, 0, max_delay=5, max_loss=0.01)
    training = script.train(factory, 768, 0, settings)
    next(training)  # the untrained policy, which has no prices yet
    first, *_, last = (made[0].multipliers.copy() for _ in training)
    on_delay, on_loss = (last / first).reshape(2, len(system.users))
    assert (on_delay < 1).all() and (on_loss > 1).all()


@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn", "pds", "deep-pds", "plain-dqn"])
def test_the_other_learners_refuse_two_bounds(algo):
    with pytest.raises(dp.InputError, match=f"max_delay and max_loss: {algo} cannot .* use plain-ppo"):
        dp.learn(algo, "bursty", max_delay=2.3, max_loss=0.003)
