"""Policies, their exact scores, the exact optimum and the schedulers to compare with."""
