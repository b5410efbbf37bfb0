"""The algorithms that are told the rules. Nothing here reads the optimum."""
