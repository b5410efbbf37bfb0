"""Planning and running a benchmark's many runs."""
