"""DelayPower-v0 and its multi-objective version."""

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from delaypower.envs import interface
from delaypower.envs.interface import Action, Info
from delaypower.envs.model.draws import replay_on
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.envs.model.objective import Limit
from delaypower.envs.scorable import posed
from delaypower.envs.single import SingleEnv


class DelayPowerEnv(SingleEnv, gym.Env[np.ndarray, Action]):  # skrl looks only at the direct bases
    """A transmitter with a packet queue trades power against delay on a fading channel.

    Observation:
        float32 `[queue, gain]`: the packets waiting, this slot's arrivals included, and the linear
        power gain. Then, with a deadline, the packets that have waited 1, …, deadline - 1 slots; then
        the traffic's phase, if there are several. With a period, that is the slots since the last frame.
        Last, with `sleep`, the slots until it can send: 0 when awake, and `wake_slots` when asleep.

    Action:
        `Discrete(max_rate + 1)`: the packets to send. A request outside the feasible range or the
        peak power is clipped, and energy is charged on what was sent. `action_masks()` is true for
        the actions that would not be clipped.
        On a link with `powers`, 0 is silence and then come `1 + level * max_rate + (rate - 1)`.
        With `sleep`, one more action comes last: go to sleep, or stay asleep. Any other starts to wake it.

    Reward:
        `-(energy[sent] / gain + circuit_power * (sent > 0) + lam * queue + drop_penalty * dropped)`.
        With `powers`, the level's power takes the place of `energy[sent] / gain`. With `sleep`, the slot's
        power includes `awake_power` or `wake_energy`.

    Start:
        Awake, with an empty queue plus one slot's arrivals. `options={"queue": q}` starts with `q` packets;
        under a deadline, they are as new as the traffic allows.

    End:
        It never terminates. `gym.make` truncates it after 1,000 slots.

    Info:
        `sent`, `power` (this slot's energy), `dropped`, `cost` (the queue over the mean arrival rate)
        and `action_mask` (int8, for the new observation). With an `error_rate` or `powers`,
        also `delivered`. `reset` gives the same keys, with zeros for the slot.

    Args:
        link: A `Link`, a dict, a scenario name or a TOML path. The paper's link by default.
        lam: The price of one packet waiting one slot, 0.05 by default. `env.unwrapped.lam` may be assigned
            later.
        replay: Recorded linear gains to play in order, in place of the link's channel. A reset with a seed
            rewinds them; one without goes on where the last episode ended. At their end they start again.
        render_mode: "rgb_array", "human" or "ansi".
        lag: With `replay` and `powers`: the observation shows the gain of so many slots before, while the
            present one decides whether a block fails. It takes the place of the link's `csi`.
        max_delay, max_loss: In place of `lam`, a bound or both, as for `solve`. The reward then has no term
            for the queue, and under `max_loss` none for drops. `info["costs"]` has an entry for each bound,
            whose mean must stay within its entry of `cost_limits`, and `info["cost"]` is the first. `info`
            also gains DelayPowerCell-v0's arrays.

    Example:
        >>> env = gym.make("DelayPower-v0", link="paper", lam=0.05)
        >>> observation, info = env.reset(seed=0, options={"queue": 4})
        >>> round(env.step(0)[1], 2)  # no power, and 4 packets wait
        -0.2
    """

    def __init__(
        self,
        link: LinkLike = None,
        lam: float | None = None,
        replay: ArrayLike | None = None,
        render_mode: str | None = None,
        *,
        lag: int | None = None,
        max_delay: Limit = None,
        max_loss: Limit = None,
    ) -> None:
        link = as_link(link)
        super().__init__(posed(link, lam, max_delay, max_loss), replay_on(link, replay, lag), render_mode)

    def step(self, action: Action) -> tuple[np.ndarray, float, bool, bool, Info]:
        try:
            (request,) = self._requests[action]
        except (KeyError, TypeError):
            (request,) = self._requests_of(action)
        transmitter = self._users[0]
        if transmitter.rng is not self._np_random:
            transmitter.switch_to(self.np_random)

        now = transmitter.row
        sent, power, outcome = transmitter.send(request)
        dropped = transmitter.next_slot(outcome)
        reward = -(power + self._problem.lam * now.queue + transmitter.dynamics.drop_penalty * dropped)
        observation, mask = transmitter.observe()

        info = {"sent": sent, "power": power, "dropped": dropped, "cost": now.delay, "action_mask": mask}
        if self._can_fail:
            info["delivered"] = outcome if sent else 0
        if self._itemises:
            self._itemise(info, [transmitter.tally])
        if self.render_mode == "human":
            self.render()
        return observation, reward, False, False, info


class MODelayPowerEnv(DelayPowerEnv, gym.Env[np.ndarray, Action]):
    """DelayPower-v0 with the reward vector `(-energy, -queue)`, for MO-Gymnasium.

    The weights `(1, lam)` give DelayPower-v0's reward. On a link with drops, the first entry
    includes the drop penalty, so that this still holds. `reward_space` and `reward_dim` describe the vector.
    The spaces, `info` and the arguments are DelayPower-v0's, without `lam` and the bounds.

    Example:
        >>> env = gym.make("MODelayPower-v0")
        >>> observation, info = env.reset(seed=0, options={"queue": 4})
        >>> float(env.step(0)[1][1])
        -4.0
    """

    def __init__(
        self,
        link: LinkLike = None,
        replay: ArrayLike | None = None,
        render_mode: str | None = None,
        *,
        lag: int | None = None,
    ) -> None:
        super().__init__(link, 0.0, replay, render_mode, lag=lag)
        self._problem.has_lam, self.reward_dim = False, 2
        self.reward_space = interface.reward_space(self._users[0].dynamics, self._users[0].draws)

    def step(self, action: Action) -> tuple[np.ndarray, np.ndarray, bool, bool, Info]:  # type: ignore[override]
        observation, reward, terminated, truncated, info = super().step(action)
        queue, *_ = self._users[0].tally
        return observation, np.array([reward, -queue]), terminated, truncated, info
