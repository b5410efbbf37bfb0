"""A cell under a bound for each user."""

import numpy as np
import pytest

import delaypower as dp
from brute_force import BruteForce
from delaypower.baselines.solving import duality
from small_problems import small_cell

CELL = dp.Cell.load("cell-2")


def spend(solution, users):
    return solution.power + sum(
        user.drop_penalty * user.load * loss for user, loss in zip(users, solution.losses, strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_against_brute_force(seed, tmp_path):
    rng = np.random.default_rng(seed)
    cell = small_cell(rng)
    cell["users"] = [user | {"drop_penalty": 20} for user in cell["users"]]
    brute, usual = BruteForce(cell), dp.solve(cell, lam=0.3)
    for factors in ([1.02, 1.5], [0.97, 1.1], [0.9, 0.9]):
        delays, losses = (
            np.minimum(np.multiply(factors, each), top)
            for each, top in ((usual.delays, 99), (usual.losses, 1))
        )
        for name, bounds, least in (
            ("max_delay", delays, brute.spend_within),
            ("max_loss", losses, brute.power_within),
        ):
            if (expected := least(bounds)) is None:
                with pytest.raises(dp.InputError, match="cannot be met"):
                    dp.solve(cell, **{name: bounds})
                continue
            best = dp.solve(cell, **{name: bounds})
            found, figures = (
                (spend(best, brute.users), best.delays) if name == "max_delay" else (best.power, best.losses)
            )
            assert (
                found == pytest.approx(expected, rel=3e-6, abs=1e-7)
                and (figures <= bounds * (1 + 1e-6) + 1e-12).all()
            )
            best.policy.save(tmp_path / "best.json")
            stored = dp.evaluate(dp.load_policy(tmp_path / "best.json"), cell, lam=0.3)
            assert [stored.power, *stored.losses] == pytest.approx(
                [best.power, *best.losses], rel=1e-6, abs=1e-9
            )


@pytest.mark.slow
def test_a_mixture_plays_as_it_is_scored():
    user = CELL.users[0].replace(
        channel={"kind": "discrete", "gains": [0.5, 2], "probs": [0.5, 0.5]}, buffer=3
    )
    cell = dp.Cell(users=[user] * 2)
    best = dp.solve(cell, max_delay=[1.6, 1.9])
    assert best.policy.kind == "mixed" and best.delays == pytest.approx([1.6, 1.9])
    assert dp.simulate(best.policy, cell, lam=0.05).delays == pytest.approx([1.6, 1.9], rel=0.01)


def test_a_slack_bound_has_no_price_and_both_methods_agree(monkeypatch):
    smooth = dp.solve(CELL, max_delay=[2.5, 50])
    assert smooth.multipliers[1] == 0 < smooth.multipliers[0] and smooth.delays[0] == pytest.approx(2.5)
    monkeypatch.setattr(duality, "BROYDEN_STEPS", 0)
    columns = dp.solve(CELL, max_delay=[2.5, 50])
    assert [columns.power, *columns.multipliers] == pytest.approx(
        [smooth.power, *smooth.multipliers], rel=1e-2
    )
    assert columns.lagrangian == pytest.approx(smooth.lagrangian, rel=1e-2)


@pytest.mark.parametrize("bound", [{"max_delay": 2}, {"max_loss": 1e-3}])
def test_one_user_is_its_link(bound):
    link = dp.Link.load("urllc")
    alone, shared = dp.solve(link, **bound), dp.solve(dp.Cell(users=[link]), **bound)
    assert [shared.power, *shared.multipliers] == pytest.approx([alone.power, *alone.multipliers], rel=1e-5)


def test_alike_users_with_other_bounds_are_counted_apart():
    cell = dp.Cell(users=[CELL.users[0].replace(arrivals=[0.8, 0.2], buffer=3)] * 4)
    best = dp.solve(cell, max_delay=[2, 3, 2, 3])
    assert best.policy.groups == ((0, 2), (1, 3)) and best.delays == pytest.approx([2, 3, 2, 3], rel=1e-6)
    assert dp.evaluate(best.policy, cell, lam=best.lam).delays == pytest.approx(best.delays)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_delay": 1.05}, "max_delay: the bounds cannot be met together"),
        ({"max_delay": [3, 0.9]}, "max_delay: user 1's bound of 0.9 cannot be met: even alone"),
        ({"max_delay": [3, 3, 3]}, "max_delay: give one number, or one for each of the 2 users, not 3"),
        ({"max_loss": [0.1, 2]}, "max_loss: is a share"),
        ({"max_delay": [3, None]}, "max_delay: must be a finite number"),
        ({"max_power": 3}, "max_power: .*not offered for a cell"),
    ],
)
def test_bad_bounds(given, message):
    with pytest.raises(dp.InputError, match=message):
        dp.solve(CELL, **given)


HURRIED = CELL.with_users([user.replace(deadline=1) for user in CELL.users])


@pytest.mark.parametrize("limit", [0, 1e-18, 1e-12, 1e-6, 0.01])
def test_the_nearest_loss_does_not_depend_on_how_far_off_the_bound_is(limit):
    """Both users have packets with a chance of 0.45², and then at best the one with fewer loses them."""
    with pytest.raises(dp.InputError, match="cannot be met together") as error:
        dp.solve(HURRIED, max_loss=limit)
    least = (0.45**2 + 0.15**2) / (2 * 0.6)
    assert least <= float(str(error.value).rpartition("max_loss=")[2]) <= 1.01 * least


def test_one_user_may_be_promised_no_loss():
    assert dp.solve(HURRIED, max_loss=[0, 0.5]).losses == pytest.approx([0, 0.5], abs=1e-7)


def test_the_command_takes_a_bound_for_each_user(cli):
    for words in ([2.5, 4], ["2.5,4"]):
        found = cli("solve", "--link", "cell-2", "--max-delay", *words, "--json")
        assert found["multipliers"] == pytest.approx([0.1830434972, 0.1193548714], rel=1e-4)
    assert "Multiplier" in cli("solve", "--link", "cell-2", "--max-loss", 0.01)
    assert "give one number, not 2" in cli("solve", "--max-delay", 2, 3, status=2)
