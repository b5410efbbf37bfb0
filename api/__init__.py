"""Delay-power scheduling over a fading channel: a Gymnasium environment and its exact optimum.

Importing the package registers `DelayPower-v0`, `DelayPowerCell-v0` and `MODelayPower-v0`. Everything
else loads on first use, so the import stays light.
"""

import gymnasium
import lazy_loader

__version__ = "0.6.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # from __init__.pyi

# The environments check their own actions and call order, so two wrappers are spared on every step.
for _id, _entry_point, _vector_entry_point in (
    ("DelayPower-v0", "delaypower.envs.env:DelayPowerEnv", "delaypower.envs.vector:DelayPowerVectorEnv"),
    (
        "DelayPowerCell-v0",
        "delaypower.envs.cell_env:DelayPowerCellEnv",
        "delaypower.envs.vector:DelayPowerCellVectorEnv",
    ),
    (
        "MODelayPower-v0",
        "delaypower.envs.env:MODelayPowerEnv",
        "delaypower.envs.vector:MODelayPowerVectorEnv",
    ),
):
    gymnasium.register(
        _id,
        _entry_point,
        vector_entry_point=_vector_entry_point,
        max_episode_steps=1_000,
        order_enforce=False,
        disable_env_checker=True,
    )
