"""The exact optimum of several users on one channel, and the bound for too many."""
