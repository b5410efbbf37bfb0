"""A link whose fading has more memory than its state: the yardstick, and two schedulers to set beside it."""
