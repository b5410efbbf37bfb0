"""Finding out whether a function's answer depends on more than the observation.

The same observations are asked again in other company: shuffled, sorted and split, alone, and held
for many slots. That shows randomness, memory, and statistics of the batch. It is a test and no proof:
a function that changes only after thousands of calls passes.
"""

from collections.abc import Callable, Iterator

import numpy as np

from delaypower.common.errors import InputError, NeedsSampling
from delaypower.envs.model.sharing import Sharing, sharing_of
from delaypower.envs.model.system import System

SAMPLE = 2_048
FEW = 32
HELD_SLOTS = 64
# A network's rounding depends on the size of the batch, and may move a switch by this share of the gain.
NUDGES = (1 - 1e-4, 1 + 1e-4)
ROUNDING = 1e-4

Ask = Callable[[np.ndarray, np.ndarray], np.ndarray]


def sample_points(sharing: Sharing, gains: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """`[user, row]` states and gains at random; the gains from all over each channel, unless given."""
    rng = np.random.default_rng(0)
    states = [rng.integers(user.states.count, size=SAMPLE) for user in sharing.users]
    spreads = [user.fading.spread(SAMPLE) if gains is None else gains for user in sharing.users]
    return np.array(states), np.array([rng.choice(spread, SAMPLE) for spread in spreads])


def check_memoryless(ask: Ask, system: System, thorough: bool, gains: np.ndarray | None = None) -> None:
    """`ask` gives an action or a row of probabilities for `[user, row]` states and gains."""
    rng, (state, gain) = np.random.default_rng(1), sample_points(sharing_of(system), gains)
    first = ask(state, gain)

    def differs(rows: np.ndarray, nudge: float = 1.0) -> np.ndarray:
        change = np.abs(ask(state[:, rows], gain[:, rows] * nudge) - first[rows])
        return change.reshape(len(rows), -1).max(axis=1) > ROUNDING

    everything = np.arange(SAMPLE)
    if differs(everything).any():
        raise _refusal("it answers the same observation in different ways")
    if not thorough:
        return
    try:
        settled = ~differs(everything, NUDGES[0]) & ~differs(everything, NUDGES[1])
        # Memory also unsettles answers, so it cannot be allowed to excuse many.
        settled |= settled.mean() < 0.95
        found = any((differs(rows) & settled[rows]).any() for rows in _other_company(state[0], gain[0], rng))
    except Exception as error:  # the function is the user's code
        if isinstance(error, InputError) and "expected" not in str(error):
            raise
        raise _refusal(f"it fails on a batch of another size ({type(error).__name__}: {error})") from error
    if found:
        raise _refusal("its answer depends on earlier calls, or on the rest of its batch")


def _other_company(state: np.ndarray, gain: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    for _ in range(4):
        yield rng.permutation(SAMPLE)
    for order in (np.argsort(gain), np.argsort(state)):
        yield from np.array_split(order, 8)
    for size in (FEW, 1):
        for _ in range(HELD_SLOTS):
            yield rng.integers(SAMPLE, size=size)
    yield from [rng.integers(SAMPLE, size=FEW)] * HELD_SLOTS
    for row in (np.argmin(gain - state), np.argmax(gain - state)):
        yield from [np.array([row])] * HELD_SLOTS
    yield np.arange(SAMPLE)


def _refusal(cause: str) -> NeedsSampling:
    return NeedsSampling(
        f"policy: {cause}, so it has no exact score. Use simulate(policy, env=gym.make(...)), or, if it only "
        "draws at random, return its probabilities and give sampled=True"
    )
