"""A cell's solver: policy iteration over all users' states, and Whittle's bound."""
