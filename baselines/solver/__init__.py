"""The exact optimum on the continuous channel, and its trade-off curves."""
