"""Why the lower end is a bound. A bias of 1% would hide inside a bracket, so each step is tested alone."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import delaypower as dp
from blocks import PLAIN
from delaypower.baselines.bracketing import estimates
from delaypower.baselines.bracketing.by_foresight import fit_of, margin_of
from delaypower.baselines.bracketing.fitted_values import Backup, penalty_values
from delaypower.baselines.bracketing.penalties import penalties_of
from delaypower.baselines.bracketing.reference_runs import Scheduler, part_of
from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.envs.model.sharing import sharing_of

LAM = 0.05
MARKOV = PLAIN.replace(channel=dp.markov_rayleigh(0.05, 1, bands=3), error_rate=0.2)
HURRIED = PLAIN.replace(deadline=2, peak_power=1.5, circuit_power=0.1, error_rate=0.2)
PERIODIC = PLAIN.replace(arrivals={"period": 3, "packets": [0, 0.5, 0.5], "offset": 1}, error_rate=0.1)
RADIO = PLAIN.replace(powers=[0.25, 1], bler_scale_db=0.5, csi={"error_db": 2})
EVERYTHING = dp.Cell(users=[MARKOV, HURRIED, PERIODIC, RADIO, MARKOV], weights=[1, 2, 1, 3, 1], blocks=2)


def quiet(share):
    pass


def costs_of(scheduler, cell, *sampling):
    relaxed = whittle_relaxation(cell, LAM)
    return relaxed.bound + estimates.regrets_of(scheduler, relaxed, *sampling, quiet).mean(
        axis=1, dtype=float
    )


def fitted(cell, effort=0.1):
    scheduler, price = fit_of(cell, LAM, effort).scheduler, whittle_relaxation(cell, LAM).price
    return scheduler, penalty_values(scheduler, price, np.random.default_rng(0), effort)


def penalties_paid(cell, choose, runs=8_000, slots=50):
    """`[of a draw or of luck, run]`, for a policy that meets the same draws with queues of its own."""
    (scheduler, values), rng = fitted(cell), np.random.default_rng(1)
    kinds, record = scheduler.kinds, scheduler.record(rng, runs, 20, slots)
    lefts, paid = [np.zeros((len(kind.members), runs), int) for kind in kinds], np.zeros((2, runs))
    for number in range(slots):
        part = part_of(record, slice(number * runs, (number + 1) * runs))
        penalties, auction = penalties_of(scheduler, list(map(Backup, kinds, values)), part, 2, rng)
        for kind, left, slot, choice, own in zip(kinds, lefts, part, auction.choices, penalties, strict=True):
            member, run = np.indices(left.shape)
            state = kind.following[left, slot.draw.outcome]
            request = choose(np.array(kind.members)[:, None], number, slot) * (len(kind.packets) - 1)
            action = kind.dynamics.clip(kind.states[state, slot.draw.context], request, slot.draw.gain)
            paid += [own.of_draw[left, member, run].sum(0), own.of_luck[action, state, member, run].sum(0)]
            through = slot.luck < choice.offers.chance[action, member, run]
            left[...] = kind.left[kind.packets[action] * through, state, slot.draw.context]
    return paid / slots


def standard_scores(samples):
    return samples.mean(axis=-1) / samples.std(axis=-1) * np.sqrt(samples.shape[-1])


@pytest.mark.slow
def test_the_penalties_have_mean_0_under_round_robin():
    paid = penalties_paid(EVERYTHING, lambda user, number, slot: (user - number) % 5 < 2)
    assert max(map(margin_of, paid)) < 0.007 * dp.lower_bound(EVERYTHING), "a bias of 1% must show"
    assert np.abs(standard_scores(paid)).max() < 4


def test_a_policy_that_knows_which_blocks_will_fail_pays_for_it():
    paid = penalties_paid(EVERYTHING, lambda user, number, slot: slot.luck < 0.5, runs=100, slots=20)
    assert standard_scores(paid)[1] > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "users", [[MARKOV, HURRIED], [PERIODIC, PLAIN.replace(error_rate=0.3)]], ids=["markov", "periodic"]
)
def test_a_played_run_costs_what_its_policy_does_with_or_without_penalties(users):
    """The runs are long enough to show a bias of 0.5%, in the penalties or in the tables."""
    cell = dp.Cell(users=users, weights=[1, 2])
    (scheduler, values), rng = fitted(cell), np.random.default_rng(2)
    exact = dp.evaluate(fit_of(cell, LAM, 0.1).policy, cell).lagrangian
    penalised = np.hstack(
        [estimates.inner_problem(scheduler, values, 1_000, 200, 3, rng, quiet)[1] / 200 for _ in range(4)]
    )
    plain = costs_of(scheduler, cell, 1_000, 500, rng)
    for costs in (penalised, plain):
        assert abs(standard_scores(costs - exact)) < 4 and margin_of(costs) < 0.005 * exact


@pytest.mark.slow
def test_the_bound_holds_with_values_that_are_noise():
    cell, rng = dp.Cell(users=[MARKOV, HURRIED]), np.random.default_rng(3)
    good, values = fitted(cell)

    def bounds(noise):
        policy, penalty = (
            [own + rng.normal(0, noise, own.shape) for own in each] for each in (good.values, values)
        )
        scheduler = Scheduler(good.kinds, 1, policy, good.mean_loads)
        costs = costs_of(scheduler, cell, 500, 200, rng)
        savings = estimates.savings_of_foresight(scheduler, penalty, 16, 200, 16, 20, rng, quiet)
        return (costs.mean() - savings.mean()) / dp.solve(cell).lagrangian

    tight, spoilt, ruined = map(bounds, (0, 0.3, 2))
    assert ruined < spoilt < tight < 1 and tight > 0.95


def test_foresight_saves_nothing_with_a_block_for_each_user():
    cell = dp.Cell(users=[MARKOV, HURRIED, RADIO], blocks=3)
    savings = estimates.savings_of_foresight(*fitted(cell), 8, 300, 64, 5, np.random.default_rng(4), quiet)
    optimum = sum(dp.solve(user).lagrangian for user in cell.users)
    assert 0 <= savings.mean() < 1e-3 * optimum
    found = dp.bracket(cell)
    assert (found.lower, found.upper) == pytest.approx((optimum, optimum), rel=1e-6)


def flow_program(cell, scheduler, record, penalties):
    """One run's inner problem, from the links' own rules: a unit of flow through each user's states."""
    slots, rows, costs, flows, taken = record[0].luck.shape[1], {}, [], [], []
    for kind, slot, own, ends in zip(scheduler.kinds, record, penalties, scheduler.values, strict=True):
        rules, table = kind.dynamics, kind.dynamics.actions
        for member, user in enumerate(kind.members):
            for number, before, action in np.ndindex(slots, kind.size, table.count):
                outcome, context, gain = (each[member, number] for each in slot.draw)
                place, gain = kind.following[before, outcome], np.array([gain])
                state = kind.states[place, context]
                if rules.clip(np.array([state]), action, gain) != action:
                    continue
                through = (
                    slot.luck[member, number]
                    < 1 - np.broadcast_to(table.failure(gain), (1, table.count))[0, action]
                )
                leaving = table.packets[action] * through
                power, queue = table.power(np.array([action]), gain)[0], rules.states.queue[state]
                cost = rules.cost(power, queue, rules.expired[state, leaving], LAM * cell.weights[user])
                cost += kind.refusal[before, outcome] + own.of_draw[before, member, number]
                cost += own.of_luck[action, place, member, number]
                after = kind.within_phase[rules.left[state, leaving]]
                cost -= (number == 0) * ends[0, before, slot.context[member, 0]]
                cost += (number == slots - 1) * ends[0, after, context]
                source = (user, number, before) if number else (user, "start")
                flows.append((rows.setdefault(source, len(rows)), len(costs), 1))
                if number < slots - 1:
                    flows.append((rows.setdefault((user, number + 1, after), len(rows)), len(costs), -1))
                taken.append(np.eye(slots)[number] * (action > 0))
                costs.append(cost)
    row, column, sign = np.transpose(flows)
    supply = [key[1] == "start" for key in rows]
    balance = sparse.coo_array((sign, (row, column)))
    return linprog(costs, np.transpose(taken), [cell.blocks] * slots, balance, supply).fun


def test_the_inner_problem_agrees_with_a_linear_program(monkeypatch):
    cell, seen = EVERYTHING.replace(blocks=1), []

    def watched(scheduler, backups, slots, fresh, rng):
        seen.append((slots, found := penalties_of(scheduler, backups, slots, fresh, rng)))
        return found

    monkeypatch.setattr(estimates, "penalties_of", watched)
    scheduler, values = fitted(cell)
    problem, played = estimates.inner_problem(scheduler, values, 1, 8, 4, np.random.default_rng(5), quiet)
    ((record, (penalties, _)),) = seen
    least = flow_program(cell, scheduler, record, penalties)
    assert problem.dual(0 * problem.fees)[0][0] < least - 1, "the blocks must be scarce"
    assert least - 0.01 < problem.bound(np.array([least]), 500, quiet)[0] <= least + 1e-9
    assert problem.bound(played, 60, quiet)[0] <= least + 1e-9


def test_the_policy_does_what_the_tables_played():
    (scheduler, policy, _), sharing = fit_of(EVERYTHING, LAM, 0.1), sharing_of(EVERYTHING)
    ((slots, auction),) = scheduler.play(np.random.default_rng(6), 2_000, 30, 1)
    states, sent, gains = *np.zeros((2, 5, 2_000), int), np.zeros((5, 2_000))
    for kind, slot, choice in zip(scheduler.kinds, slots, auction.choices, strict=True):
        states[kind.members] = kind.states[choice.state, slot.draw.context]
        sent[kind.members], gains[kind.members] = choice.action, slot.draw.gain
    assert policy.kind == "congestion" and sent.any(axis=1).all()
    assert np.array_equal(sharing.requests_of(policy.act(states, gains)[0]), sent)


def test_the_margin_is_that_of_a_t_table():
    sample = np.array([-1.0, 1.0] * 4)  # 8 runs, and so 7 degrees of freedom
    assert margin_of(sample, np.zeros(50)) == pytest.approx(4.785 / 7**0.5, rel=1e-3)
