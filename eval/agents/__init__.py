"""Users' own algorithms in a benchmark: loading, shipping and grading them."""
