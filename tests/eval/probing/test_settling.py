"""With no link or objective given, a policy is scored on its own, in every call."""

import gymnasium as gym
import pytest
import stable_baselines3 as sb3

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from wrapped import opinionated

LINK = dp.Link(channel={"kind": "rayleigh", "mean": 2, "low": 0.05, "high": 20})


def test_an_optimum_is_optimal_in_every_call():
    best = dp.solve(LINK, lam=0.2)
    assert dp.evaluate(best.policy, "paper", lam=0.05).gap > 0.1
    for score in (dp.evaluate, dp.simulate, dp.diagnose):
        found = score(best.policy)
        assert found.lam == 0.2 and abs(found.gap) < 1e-9
    assert dp.structure(best.policy).agreement == pytest.approx(1)
    assert dp.latency(best.policy).mean == pytest.approx(best.delay)
    assert dp.derandomize(best.policy, cells=4).link == LINK
    assert dp.evaluate(best.policy, replay=[1, 5, 2]) == dp.evaluate(
        best.policy, LINK, lam=0.2, replay=[1, 5, 2]
    )


def test_what_is_given_replaces_only_its_own_part():
    policy = dp.solve(LINK, lam=0.2).policy
    assert dp.evaluate(policy, lam=0.1) == dp.evaluate(policy, LINK, lam=0.1)
    assert dp.evaluate(policy, "paper") == dp.evaluate(policy, "paper", lam=0.2)
    assert dp.evaluate(policy, max_delay=3) == dp.evaluate(policy, LINK, max_delay=3)


@pytest.mark.parametrize(
    ("link", "bounds"),
    [
        ("paper", {"max_delay": 3}),
        ("bursty", {"max_loss": 0.002}),
        ("bursty", {"max_delay": 2.3, "max_loss": 0.003}),
        pytest.param("cell-2", {"max_delay": [2.5, 4]}, marks=pytest.mark.slow),
    ],
)
def test_a_bounded_optimum_keeps_its_bounds_through_a_file(link, bounds, tmp_path, cli):
    dp.solve(link, **bounds).policy.save(tmp_path / "best.json")
    policy = dp.load_policy(tmp_path / "best.json")
    found = dp.evaluate(policy)
    assert (found.violation, found.bounded_gap) == pytest.approx((0, 0), abs=1e-5)
    assert cli("evaluate", "best.json", "--json")["violation"] == pytest.approx(0, abs=1e-5)
    assert dp.simulate(policy, steps=20_000).violation is not None
    assert dp.evaluate(policy, lam=0.05).violation is None


def test_the_linear_programs_policy_and_its_derandomization_keep_the_bound():
    policy = dp.solve_lp(bins=4, max_delay=2).policy
    for each in (policy, dp.derandomize(policy, cells=8)):
        assert dp.evaluate(each).violation == pytest.approx(0, abs=1e-6)


def test_on_a_recording_the_prices_stand_for_the_bound():
    best = dp.solve(max_delay=3)
    found = dp.evaluate(best.policy, replay=[1, 5, 2])
    assert found.lam == best.lam and found.violation is None


def test_a_bound_that_another_link_cannot_have_names_the_way_out():
    policy = dp.solve("bursty", max_loss=0.002).policy
    with pytest.raises(dp.InputError, match=r"made for max_loss=0.002; give lam"):
        dp.evaluate(policy, dp.Link(buffer=12, max_rate=3))


def test_a_runs_policy_keeps_the_runs_problem(tmp_path, no_pictures):
    run = dp.learn("pds", LINK, max_delay=3, steps=500, out=tmp_path)
    for policy in (run.policy, dp.load_policy(tmp_path), dp.load_policy(tmp_path / "policy.json")):
        assert dp.evaluate(policy).violation == pytest.approx(run.score.violation)


@pytest.mark.parametrize("aim", [{"lam": 0.7}, {"max_delay": 3}])
def test_a_model_is_scored_on_its_environments_problem(aim):
    model = opinionated(sb3.A2C("MlpPolicy", DelayPowerVecEnv(2, LINK, **aim)))
    assert dp.evaluate(model) == dp.evaluate(
        lambda seen: model.predict(seen, deterministic=True)[0], LINK, **aim
    )


def test_a_loaded_model_is_not_scored_on_a_link_whose_gains_it_never_saw(tmp_path):
    opinionated(sb3.A2C("MlpPolicy", env := gym.make("DelayPower-v0", link=LINK))).save(
        tmp_path / "model.zip"
    )
    bare, told = sb3.A2C.load(tmp_path / "model.zip"), sb3.A2C.load(tmp_path / "model.zip", env)
    with pytest.raises(dp.InputError, match="observes gains up to 20, but the link's reach 10"):
        dp.evaluate(bare)
    with pytest.raises(dp.InputError, match="if it is another link, load it with"):
        dp.simulate(bare, env=gym.make("DelayPower-v0"))
    assert dp.evaluate(bare, LINK) == dp.evaluate(told) != dp.evaluate(told, "paper")


def test_a_model_trained_under_a_loss_bound_has_no_price_for_a_lost_packet():
    model = sb3.A2C("MlpPolicy", DelayPowerVecEnv(2, "bursty", max_loss=0.01))
    assert dp.evaluate(model, grid=16).violation is not None
    with pytest.raises(dp.InputError, match="needs the cost of a lost packet"):
        dp.evaluate(model, lam=0.05)


@pytest.mark.parametrize(("link", "bounds"), [("bursty", {"max_loss": 0.002}), ("paper", {"max_delay": 2})])
def test_a_classical_scheduler_keeps_the_bounds_that_it_was_tuned_for(link, bounds):
    policy = dp.classical_scheduler("drift-plus-penalty", link, **bounds)
    assert dp.evaluate(policy) == dp.evaluate(policy, link, **bounds)
