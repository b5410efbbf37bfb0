"""A policy's distance from the optimum: exact, sampled, and in shape."""
