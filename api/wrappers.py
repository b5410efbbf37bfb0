"""Gymnasium wrappers for our environments."""

from delaypower.envs.continuous_actions import ContinuousActions

__all__ = ["ContinuousActions"]
