"""Planning, running, storing and ranking many runs."""
