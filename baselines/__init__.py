"""The ground truth: exact optima, and how far any policy is from them."""
