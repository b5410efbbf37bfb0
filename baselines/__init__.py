"""The exact optimum, and the classical schedulers to compare with."""
