"""One way in to the optimum of a link or a cell: solving it, and measuring against it."""
