"""Asking users' functions and models what they do, and checking that the answer is theirs."""
