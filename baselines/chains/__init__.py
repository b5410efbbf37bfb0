"""The Markov chain that a policy induces, and its long-run averages."""
