"""Gymnasium wrappers for our environments."""

from delaypower.envs.continuous_actions import ContinuousActions
from delaypower.train.lagrangian import Lagrangian

__all__ = ["ContinuousActions", "Lagrangian"]
