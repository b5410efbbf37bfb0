"""Trapping the optimum of any cell between a good policy and an information relaxation."""
