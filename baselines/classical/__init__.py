"""The schedulers of the literature, tuned on their cost."""
