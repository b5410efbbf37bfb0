"""Gymnasium wrappers for our environments."""

from delaypower.envs.continuous_actions import ContinuousActions
from delaypower.train.frames import Frames
from delaypower.train.lagrangian import Lagrangian

__all__ = ["ContinuousActions", "Frames", "Lagrangian"]
