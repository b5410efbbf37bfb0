"""The way in to the solvers: `solve`, and the optimum that scores are measured against."""
