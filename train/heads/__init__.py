"""Stable-Baselines3 policies with the optimum's shape built in. Saved models refer to them by name."""
