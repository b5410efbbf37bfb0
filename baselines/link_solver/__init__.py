"""A link's solver: policy iteration over the continuous gain, and the search along a multiplier."""
