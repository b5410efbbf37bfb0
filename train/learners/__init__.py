"""The algorithms and their settings. Nothing here reads the optimum."""
